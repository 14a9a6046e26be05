"""The jobs that users run."""

from dwigeom.tasks.application import apply
from dwigeom.tasks.estimation import Estimate, estimate
from dwigeom.tasks.evaluation import evaluate
from dwigeom.tasks.learning import open_cohort, open_task
from dwigeom.tasks.learning.comparison import paired_interval
from dwigeom.tasks.prediction import Prediction, predict
from dwigeom.tasks.registration import Registration, register
from dwigeom.tasks.scores import (
    score_anatomy,
    score_deformation,
    score_registration,
    score_segmentation,
)
from dwigeom.tasks.segmentation import Segmentation, segment
from dwigeom.tasks.training import Run, prepare, train
from dwigeom.training.examples import Examples
from dwigeom.training.profiles import load_recipe, run_folder
from dwigeom.training.recipe import Recipe
from dwigeom.training.task import Task

__all__ = [
    "Estimate",
    "Examples",
    "Prediction",
    "Recipe",
    "Registration",
    "Run",
    "Segmentation",
    "Task",
    "apply",
    "estimate",
    "evaluate",
    "load_recipe",
    "open_cohort",
    "open_task",
    "paired_interval",
    "predict",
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
