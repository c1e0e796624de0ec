"""Each site's answer, against closed forms and against deciding for that site alone."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError, Payoff
from tests.cases import SPIKE, STUDENT, UNEVEN, scenario

ESTIMATE = {"effect": 0.9, "se": 0.8}
STORES = {"price": (2, 15), "underage_cost": (1, 30), "mean_demand": (9, 200)}
STORES |= {"rollout_cost": (0, 60), "rollout_units": (1, 20)}


class Quadratic(Payoff):
    slope: float
    bend: float = 1.0

    def expected_payoff(self, action, effect, sigma):
        return action * (self.slope + effect) - self.bend * action**2

    def action_bounds(self):
        return 0.0, np.inf


class OneAtATime(Quadratic):
    def expected_payoff(self, action, effect, sigma):
        return action * (self.slope + effect) - max(self.bend, 0.1) * action**2


def sites(count, **ranges):
    rng = np.random.default_rng(0)
    keys = {key: rng.uniform(*ends, count) for key, ends in ranges.items()}
    return pd.DataFrame({"name": [f"s{k}" for k in range(count)], **keys})


def test_each_store_orders_its_own_predictive_quantile():
    table = sites(300, **STORES, sigma=(0.1, 5))
    result = patro_sim.decide(scenario(), **ESTIMATE, sites=table)
    mean, variance = 0.9 / 1.64, 0.64 / 1.64
    z = stats.norm.ppf(table["underage_cost"] / (table["underage_cost"] + 25))
    spread = np.sqrt(table["sigma"] ** 2 + variance)
    mismatch = (table["underage_cost"] + 25) * stats.norm.pdf(z) * (spread - table["sigma"])
    gain = table["rollout_units"] * (table["price"] * mean - mismatch) - table["rollout_cost"]
    for name, expected in {
        "action": table["mean_demand"] + mean + z * spread,
        "status_quo_action": table["mean_demand"] + z * table["sigma"],
        "expected_gain": gain,
    }.items():
        assert result[f"site_{name}"].values == pytest.approx(expected.to_numpy(), 1e-6, 1e-4)
    assert (result["site_rollout"] == (gain > 0).to_numpy()).all() and 50 < (gain > 0).sum() < 250


@pytest.mark.parametrize(
    ("document", "ranges"),
    [
        (scenario(SPIKE), STORES),
        (scenario(heterogeneity=UNEVEN), STORES),
        (scenario(STUDENT | {"upper": 4}, "service"), {"price": (1, 3), "sigma": (0, 1)}),
        (scenario(payoff="plain"), {"value": (1, 3), "rollout_cost": (0, 20)}),
    ],
    ids=["point mass", "heterogeneity", "service", "plain"],
)
def test_a_site_gets_what_deciding_for_it_alone_gives(document, ranges):
    table = sites(40, **ranges)
    site = patro_sim.decide(document, **ESTIMATE, sites=table).isel(site=17)
    own = {f"payoff.{key}": table[key][17] for key in ranges}
    alone = patro_sim.decide(document, **ESTIMATE, overrides=own).sel(rule="bayes")
    for name in "action", "status_quo_action", "expected_gain":
        assert float(site[f"site_{name}"]) == pytest.approx(float(alone[name]), 1e-5, nan_ok=True)


@pytest.mark.parametrize(("kind", "count"), [(Quadratic, 3000), (OneAtATime, 12)])
def test_sites_of_your_own_payoff(kind, count):
    table = sites(count, slope=(8, 20), bend=(0.5, 2))
    result = patro_sim.decide(scenario(), **ESTIMATE, sites=table, payoff=kind(slope=10))
    slope, bend, mean = table["slope"].to_numpy(), table["bend"].to_numpy(), 0.9 / 1.64
    assert result["site_action"].values == pytest.approx((slope + mean) / (2 * bend), rel=1e-6)
    gain = 10 * ((slope + mean) ** 2 - slope**2) / (4 * bend)
    assert result["site_expected_gain"].values == pytest.approx(gain, rel=1e-6)


def test_the_table_of_answers_opens_safely_in_a_spreadsheet(cli):
    names = ["=HYPERLINK(1)", "+1", "-2", "@a", "007", 'São "Paulo", <b>']
    pd.DataFrame({"store": names, "Mean demand": range(20, 26)}).to_csv("in.csv", index=False)
    arguments = "decide", "newsvendor", "--effect=-0.5", "--se=0.6", "--sites=in.csv"
    found = cli.json(*arguments, "--sites-out=out.csv")["sites"]
    rows = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    assert [site["site"] for site in found] == names
    assert [row["site"] for row in rows] == ["'" + name for name in names[:4]] + names[4:]
    assert [float(row["expected_gain"]) for row in rows] == [s["expected_gain"] for s in found]
    assert "any of the 6 sites" in cli(*arguments).stdout
    assert "would overwrite the input" in cli.refusal(*arguments, "--sites-out=in.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("store,prize\na,1", "'prize' is not a key of this payoff. Did you mean 'price'"),
        ("store,price\na,1\nb,-2", r"Row 3 of the sites file \('b'\), column 'price'"),
        ("store,price\na,1\nb,dear", "Row 3, column 'price': 'dear' is not a number"),
        ("store,price\na,1\na,2", "Rows 2 and 3 .* both name the site 'a'"),
        ("price,mean_demand\n1,20", "first column must name the sites"),
        ("store,price\n", "no data"),
    ],
)
def test_a_fault_in_the_sites_file_is_named(text, message):
    Path("sites.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        patro_sim.decide(scenario(), **ESTIMATE, sites="sites.csv")


def test_a_negative_order_names_its_site():
    table = sites(3).assign(mean_demand=[10, 0.1, 10])
    found = patro_sim.decide(scenario(), effect=0.9, se=0.6, sites=table)["warnings"].item()
    assert "negative for 1 site (first 's1')" in found


def test_a_footnote_is_no_site():
    Path("sites.csv").write_text("store,price,mean_demand\na,9,20\nb,,30\nSource: finance\n")
    result = patro_sim.decide(scenario(), effect=0.9, se=0.6, sites="sites.csv")
    assert result["site"].values.tolist() == ["a", "b"]
    assert "row 4 (Source: finance)" in result["warnings"].item()
