"""The jobs that users run."""

from dwigeom.tasks.comparison import paired_interval
from dwigeom.tasks.estimation import Estimate, estimate
from dwigeom.tasks.evaluation import evaluate
from dwigeom.tasks.registration import Registration, register
from dwigeom.tasks.scores import (
    score_anatomy,
    score_deformation,
    score_registration,
    score_segmentation,
)
from dwigeom.tasks.segmentation import Segmentation, segment
from dwigeom.tasks.training import Run, prepare, train
from dwigeom.training.examples import open_cohort
from dwigeom.training.recipe import Recipe, load_recipe, run_folder

__all__ = [
    "Estimate",
    "Recipe",
    "Registration",
    "Run",
    "Segmentation",
    "estimate",
    "evaluate",
    "load_recipe",
    "open_cohort",
    "paired_interval",
    "prepare",
    "register",
    "run_folder",
    "score_anatomy",
    "score_deformation",
    "score_registration",
    "score_segmentation",
    "segment",
    "train",
]
