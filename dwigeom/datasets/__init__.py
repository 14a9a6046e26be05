"""The real sample, deformed copies of it, simulated brains, and cohorts of these or of your own."""

from dwigeom.datasets.cohort import Cohort
from dwigeom.datasets.copies import deformed_copy
from dwigeom.datasets.folders import folder_cohort, stanford_hardi
from dwigeom.datasets.layouts import write_subject
from dwigeom.datasets.real import sample
from dwigeom.datasets.simulator import simulate
from dwigeom.datasets.subject import Subject, gradient_table
from dwigeom.datasets.synthetic import copy_cohort as copy_cohort
from dwigeom.datasets.synthetic import simulated_cohort as simulated_cohort

__all__ = [
    "Cohort",
    "Subject",
    "deformed_copy",
    "folder_cohort",
    "gradient_table",
    "sample",
    "simulate",
    "stanford_hardi",
    "write_subject",
]
