"""Users' PyMC models as joint models: an `Experiment` of their own, or a whole `model=`."""

from patro_sim._experiments.user.base import PyMCJointModel
from patro_sim._experiments.user.experiment import ExperimentModel, joint_model_of
from patro_sim._experiments.user.own_prior import UserModel

__all__ = ["ExperimentModel", "PyMCJointModel", "UserModel", "joint_model_of"]
