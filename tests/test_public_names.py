"""The public surface. Add to these lists; never take from them."""

import inspect
import subprocess
import sys
from importlib import import_module

import pytest

import sphere_dk as sdk

NAMES = {
    "sphere_dk": (
        "AutoSmoother BayesSmoother DeepKriging Density FunctionalGLS Kriging ManifoldSpline MeanCorridor "
        "Mesh SplineSmoother histospline kernels load nn to_lonlat to_xyz"
    ),
    "sphere_dk.kernels": ("Factor Group Kernel Linear Matern Periodic Term"),
    "sphere_dk.nn": (
        "Harmonics KrigingHead LongMemoryGLS MRTS ProductBasis RotationHarmonics SmoothingHead "
        "SphereHarmonics SplineBasis SplineField SplinePyramid surface_gradient surface_laplacian"
    ),
    "sphere_dk.data": (
        "Grid Observations Series Sites demo_relief observations_from_frame observations_from_xarray "
        "read_observations read_series read_sites sites_from_frame sites_from_xarray write_netcdf "
        "write_table"
    ),
    "sphere_dk.plot": (
        "Estimate Panel View density_map fit_map memory_plot mesh_map significance_map variogram_plot"
    ),
}
ARGUMENTS = {
    "AutoSmoother": ("models domain seed family"),
    "BayesSmoother": ("degree manifold axis symmetry order truncation remainder scale diffuse"),
    "DeepKriging": (
        "basis num_basis loss quantile num_knots hidden weight_decay learning_rate epochs "
        "batch_size validation published seed family encoder network kriging warm_start"
    ),
    "FunctionalGLS": ("degree memory link horizon period trend lags"),
    "Kriging": ("neighbours smoothness scale nugget loss seed family kernel"),
    "ManifoldSpline": ("order degree strength manifold"),
    "MeanCorridor": ("mesh domain method period planar seed"),
    "Mesh": ("vertices triangles"),
    "SplineSmoother": (
        "mesh domain degree smoothness strength loss space energy folds bootstrap undersmooth "
        "tolerance_km seed family"
    ),
    "histospline": ("x bins strength symmetry"),
    "load": ("path arguments"),
    "to_lonlat": ("x"),
    "to_xyz": ("lon lat"),
    "Matern": ("on smoothness scale variance dims anisotropy advection"),
    "Periodic": ("on period scale variance"),
    "Linear": ("on variance"),
    "Group": ("on variance"),
    "Harmonics": ("degree"),
    "KrigingHead": ("neighbours smoothness scale nugget"),
    "LongMemoryGLS": ("memory"),
    "MRTS": ("knots num_basis"),
    "ProductBasis": ("first second split"),
    "RotationHarmonics": ("degree matrices"),
    "SmoothingHead": ("basis strength"),
    "SphereHarmonics": ("size degree"),
    "SplineBasis": ("mesh degree smoothness space"),
    "SplineField": ("mesh channels sparse"),
    "SplinePyramid": ("levels channels resolution"),
    "surface_gradient": ("field x"),
    "surface_laplacian": ("field x"),
}


@pytest.mark.parametrize("name", NAMES)
def test_exported_names(name):
    module = import_module(name)
    assert sorted(module.__all__) == NAMES[name].split()
    assert all(getattr(module, each) is not None for each in module.__all__)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    target = next(getattr(home, name) for home in (sdk, sdk.nn, sdk.kernels) if name in home.__all__)
    assert list(inspect.signature(target).parameters) == ARGUMENTS[name].split()


def test_importing_the_package_loads_nothing():
    code = "import sys, sphere_dk; assert not {'torch', 'lightning', 'hydra', 'xarray'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
