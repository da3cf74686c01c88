"""A unit with cones, written in its own units so that their constants can be far from 1."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import flexcvx as fx

ELEMENTWISE = ("huber", "maximum", "inv_pos", "sqrt", "log", "exp", "power", "square", "losses")
CONES = (*ELEMENTWISE, "quad_form", "norm", "disc")


@dataclass(frozen=True, kw_only=True)
class Electrolyser(fx.Unit):
    """Fills a tank for a random offtake, and wears as `cone` says. An empty tank is a dead end."""

    rating: float
    price: float
    offtake: fx.Profile
    efficiency: fx.Profile
    cone: str

    def build(self, stage: fx.Stage) -> None:
        full = self.rating * stage.hours
        power = stage.control("power", lower=0, upper=self.rating)
        tank = stage.state("tank", initial=full, lower=0, upper=3 * full)
        made = cp.multiply(stage.at(self.efficiency), power)
        stage.require(tank.end == tank.start + stage.hours * (made - stage.at(self.offtake)))
        stage.cost(self.price * self._wear(stage, power, tank.end / stage.hours))
        stage.consume(power)

    def _wear(self, stage: fx.Stage, power: cp.Expression, stock: cp.Expression) -> cp.Expression:
        """A power, like its arguments, so that the model is the same in any units."""
        rating = self.rating
        match self.cone:
            case "huber":
                return cp.huber(power - 0.2 * rating, 0.3 * rating) / rating
            case "maximum":
                return cp.maximum(cp.square(power), 0.4 * rating * power) / rating
            case "inv_pos":
                return rating**2 * cp.inv_pos(stock + 0.2 * rating)
            case "sqrt":
                return 2 * rating - np.sqrt(rating) * cp.sqrt(power)
            case "log":
                return rating * (np.log(4 * rating) - cp.log(stock + 0.2 * rating))
            case "exp":
                return rating * (cp.exp(power / rating) + cp.exp(-stock / rating))
            case "power":
                return cp.power(power, 1.7) / rating**0.7
            case "square":
                return cp.square(power - stock) / rating
            case "losses":
                losses = stage.control("losses", lower=0)
                stage.require(cp.square(power) <= rating * losses)
                return losses
            case "quad_form":
                weights = np.array([[2, -0.5], [-0.5, 1]]) / rating
                return cp.quad_form(cp.hstack([power, stock - rating]), weights)
            case "norm":
                stage.require(cp.norm(cp.hstack([power, stock / 3])) <= 1.2 * rating)
                return cp.norm(cp.hstack([power - 0.3 * rating, stock - rating]))
        stage.require(cp.square(power) + cp.square(stock / 3) <= (1.2 * rating) ** 2)
        return cp.abs(stock - 2 * rating)
