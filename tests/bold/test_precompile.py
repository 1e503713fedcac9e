from kalmotion.bold.model import prediction, spin
from kalmotion.bold.precompile import compile_later_kernels
from kalmotion.bold.resampling import bands, detail_sums, kriging
from kalmotion.bold.tracking import normal_equations, smoothing


def test_a_run_needs_no_other_variant_of_a_kernel_than_the_one_compiled_ahead(simulate):
    compile_later_kernels()
    kernels = [spin._follow, prediction._predict, bands._fit, kriging._krige, smoothing._scatter]
    kernels += [detail_sums.gather, detail_sums.solve, detail_sums.subtract]
    assert all(kernel.signatures for kernel in kernels)
    run = simulate("shaking")
    run.reconstruction(run.track()).series()
    for kernel in (*kernels, normal_equations.normal_equations):
        assert len(kernel.signatures) == 1, kernel
