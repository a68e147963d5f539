"""What R0 must get right, against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import i0, i1, j0, j1, k0, k1

import epifem
from cases import (
    DISC,
    INTERVAL,
    LOGISTIC,
    SQUARE,
    assert_matches,
    logistic_infection,
    mass_action,
    sir,
    sized,
    study,
)

HOSTILE = {"all": {"I": 0}}


def assert_r0(made, expected, **options):
    result = epifem.r0(made, **options)
    assert_matches(result.r0, (expected, 1e-9), result)
    return result


@pytest.mark.parametrize(("domain", "expected"), [(INTERVAL, 0.183999), (SQUARE, 0.096436)])
def test_fixed_boundary_values_add_no_false_eigenvalue(domain, expected):
    below = logistic_infection(domain, gamma=1, diffusion=1, boundary=HOSTILE)
    assert epifem.r0(below).r0 == pytest.approx(expected, abs=1e-6)


def test_vector_host_model_gives_the_positive_root():
    ross = {
        "u": {"rate": "3*v*(1 - u) - 0.5*u", "new_infections": "3*v*(1 - u)", "diffusion": 0.1},
        "v": {"rate": "2*u*(1 - v) - v", "new_infections": "2*u*(1 - v)", "diffusion": 1},
    }
    assert_r0(study(ross, SQUARE), math.sqrt(12))


def test_units_of_the_compartments_do_not_matter():
    lopsided = {
        "u": {"rate": "3e-12*v - 0.5*u", "new_infections": "3e-12*v", "diffusion": 0.1},
        "v": {"rate": "2e12*u - v", "new_infections": "2e12*u", "diffusion": 0.1},
    }
    loss = 0.1 * math.pi**2
    hostile = study(lopsided, boundary={"all": {"u": 0, "v": 0}})
    assert_r0(hostile, math.sqrt(6 / (0.5 + loss) / (1 + loss)))


@pytest.mark.parametrize("size", [0.1, 0.07, 0.06])
@pytest.mark.parametrize("apart", [1, 2])
def test_ring_of_species_of_very_different_numbers_outdoes_every_lesser_mode(apart, size):
    # The ring multiplies cases by 3³ in a turn. Next come its second harmonic and the species D.
    links = {"A": "2e-6*C", "B": "3e-3*A", "C": "4.5e9*B", "D": f"{apart}*D"}
    ring = {
        name: {"rate": f"{link} - {name}/2", "new_infections": link, "diffusion": 0.1}
        for name, link in links.items()
    }
    made = study(ring, sized(INTERVAL, size), boundary={"all": dict.fromkeys(links, 0)})
    result, loss = epifem.r0(made), 0.5 + 0.1 * math.pi**2
    assert (result.r0, result.growth_rate) == pytest.approx((3 / loss, 3 - loss), rel=1e-7)
    assert not result.warnings


@pytest.mark.parametrize("diffusion", [0.1, 0.005])
def test_drift_washes_the_infection_out(diffusion):
    river = logistic_infection(
        diffusion=diffusion, boundary=HOSTILE, **{"compartments.I.velocity": [1]}
    )
    removal = 0.5 + diffusion * math.pi**2 + 1 / (4 * diffusion)
    result = assert_r0(river, 2 / removal)
    assert_matches(result.growth_rate, (2 - removal, 0), result)


def test_habitat_far_wider_than_the_infected_roam_has_its_cluster_resolved():
    wide = logistic_infection(
        {"shape": "rectangle", "x": [0, 300], "y": [0, 300]},
        beta="2 - ((x - 100)/1000)^2",
        boundary=HOSTILE,
    )
    # A harmonic oscillator along x, and a sine along y.
    expected = 1.5 - math.sqrt(0.1) / 1000 - 0.1 * (math.pi / 300) ** 2
    assert epifem.r0(wide, accuracy=1e-6).growth_rate == pytest.approx(expected, abs=2e-6)


def test_patch_of_high_transmission_with_a_sharp_round_edge():
    def mismatch(rate):
        inner, outer = math.sqrt((2.5 - rate) / 0.1), math.sqrt(rate / 0.1)
        a, share = 0.3 * outer, k1(outer) / i1(outer)
        outside = outer * (k1(a) - share * i1(a)) / (k0(a) + share * i0(a))
        return inner * j1(0.3 * inner) / j0(0.3 * inner) - outside

    result = epifem.r0(logistic_infection(DISC, beta="where(x^2 + y^2 < 0.09, 3, 0.5)"))
    assert_matches(result.growth_rate, (brentq(mismatch, 0.1, 2.4), 0), result)


def test_conserved_total_is_diluted_by_growth():
    assert_r0(
        mass_action({"rate": "-2*S*I + I", "diffusion": 0.1}, domain=SQUARE, growth=LOGISTIC),
        2 / 2.5**2,
    )


def test_slow_growth_is_followed_to_its_limit():
    assert_r0(
        mass_action({"rate": "-2*S*I", "diffusion": 1}, growth={"rho": "(1 + 4*t)/(1 + t)"}), 0.5
    )


def test_uneven_start_spreads_out_before_r0_is_taken():
    assert_r0(mass_action({"rate": "-2*S*I", "diffusion": 1e-3}, initial={"S": "3*x^2"}), 2)


def test_slow_demography_behind_a_fast_disease_is_waited_for():
    assert_r0(mass_action({"rate": "1e-6*(3 - S) - 2*S*I", "diffusion": 1}), 6)


def test_small_population_grows_to_its_capacity():
    assert_r0(mass_action({"rate": "S*(1 - S/4) - 2*S*I"}, initial={"S": 1e-12}), 8)


def test_late_vaccination_campaign_counts():
    campaign = {"rate": "-where(1000 < t < 1001, log(4), 0)*S - 2*S*I"}
    assert_r0(mass_action(campaign), 0.5)


def test_disease_free_state_that_varies_in_space_is_solved_for():
    hostile = mass_action({"rate": "8 - 2*S*I", "diffusion": 1}, boundary={"all": {"S": 0}})
    assert_r0(hostile, 2)  # S = 4x(1 − x), and I stays where it is


def test_disease_free_formula_overrides_the_computed_state():
    assert_r0(mass_action({"rate": "1", "disease_free": "3 - (x - 0.5)^2"}), 6)


def test_population_that_grows_for_ever_has_no_disease_free_state():
    with pytest.raises(epifem.NumericalError, match=r"no disease-free state.*S grows without"):
        epifem.r0(mass_action({"rate": "1 - 2*S*I", "diffusion": 1}))


def test_counter_that_grows_for_ever_does_not_matter():
    assert_r0(mass_action({"rate": "1 - S"}, **{"compartments.deaths.rate": "S"}), 2)


def test_at_freezes_size_and_coefficients_without_dilution():
    seasonal = logistic_infection(beta="2 + sin(t)", boundary=HOSTILE, growth={"rho": "1 + t"})
    assert_r0(seasonal, (2 + math.sin(2)) / (0.5 + 0.1 * math.pi**2 / 9), at=2)
    assert_r0(mass_action({"rate": "-2*S*I"}, growth={"rho": "1 + t"}), 0.5, at=3)


def test_coefficients_are_taken_at_their_limits_in_physical_space():
    beta = "where(t < 5, 9 + sin(t), x*exp(t)/(1 + exp(t)))"
    assert_r0(logistic_infection(beta=beta, diffusion=0, growth=LOGISTIC), 5)


@pytest.mark.parametrize(
    ("key", "formula", "blamed"),
    [
        ("growth.rho", "1/(1 + t)", "growth.rho"),
        ("growth.rho", "1 + 0.1*sin(t)", "growth.rho"),
        ("beta", "2 + sin(t - x)", "compartments.I.rate"),
    ],
)
def test_study_without_a_limit_is_told_to_give_period_or_at(key, formula, blamed):
    with pytest.raises(epifem.StudyError, match=f"{blamed} .* time.period.* --at"):
        epifem.r0(logistic_infection().with_values({key: formula}))


def test_forgotten_infected_mark_names_the_compartment():
    with pytest.raises(epifem.StudyError, match=r"`infected = true` to \[compartments.I\]\.$"):
        epifem.r0(epifem.load("seir").with_values({"compartments.I.infected": False}))


def test_unmarked_compartment_that_relapses_is_named():
    relapsing = sir(initial={"S": 1}, **{"compartments.I.rate": "beta*S*I/N - gamma*I + 0.01*R"})
    with pytest.raises(epifem.StudyError, match=r"compartments\.R receives from the infected"):
        epifem.r0(relapsing)


@pytest.mark.parametrize("source", [{"compartments.I.rate": "I + 1e-9"}, {"boundary.left.I": 1}])
def test_infection_from_outside_leaves_no_disease_free_state(source):
    with pytest.raises(epifem.StudyError, match="does not stay at zero"):
        epifem.r0(logistic_infection().with_values(source))


def test_resident_strain_gives_the_other_its_invasion_number():
    strains = {
        "S": {"rate": "0.02*(1 - S) - 2*S*A - 3*S*B"},
        "A": {"rate": "2*S*A - A", "new_infections": "2*S*A", "infected": False},
        "B": {"rate": "3*S*B - B", "new_infections": "3*S*B"},
    }
    assert_r0(study(strains, initial={"S": 1, "A": 1e-3}), 1.5)


@pytest.mark.parametrize("incidence", ["2*max(I, 0)", "where(I > 0, 2*I, 0)", "2*abs(I) + I^p"])
def test_slope_at_zero_is_taken_from_above(incidence):
    infected = {"rate": f"{incidence} - I", "new_infections": incidence}
    assert_r0(study({"I": infected}, parameters={"p": 1.01}), 2)


def test_incidence_without_a_slope_is_refused():
    with pytest.raises(epifem.StudyError, match="no finite slope at I = 0"):
        epifem.r0(study({"I": {"rate": "sqrt(I) - I", "new_infections": "sqrt(I)"}}))


def test_without_removal_there_is_a_growth_rate_but_no_r0():
    with pytest.warns(epifem.EpifemWarning, match="R0 is not defined"):
        result = epifem.r0("fisher_kpp")
    assert result.r0 is None
    assert result.growth_rate == pytest.approx(1, rel=1e-8)


def test_hostile_boundary_alone_is_enough_removal():
    assert_r0(epifem.load("fisher_kpp").with_values({"boundary.all.u": 0}), 1e4 / math.pi**2)


def test_nobody_to_infect_is_a_warning():
    with pytest.warns(epifem.EpifemWarning, match="F is zero"):
        result = epifem.r0(sir())
    assert (result.r0, result.growth_rate) == (0, pytest.approx(-0.1))


def test_infected_left_out_of_a_conserved_total_are_a_warning_above_a_thousandth():
    with pytest.warns(epifem.EpifemWarning, match=r"1.00% of the conserved total S \+ I \+ R"):
        epifem.r0(sir(initial={"S": 0.99, "I": 0.01}))
    assert not epifem.r0(sir(initial={"S": 1, "I": 0.0009})).warnings


def test_mode_is_positive_and_has_its_true_shape():
    mode = epifem.r0(logistic_infection(sized(INTERVAL, 0.1), boundary=HOSTILE)).field("I")
    x = mode.function_space.tabulate_dof_coordinates()[:, 0]
    assert mode.x.array == pytest.approx(np.sin(np.pi * x), abs=1e-6)


def test_host_that_dies_out_leaves_nobody_to_infect():
    with pytest.warns(epifem.EpifemWarning, match="F is zero"):
        assert epifem.r0(sir(initial={"S": 1}, **{"compartments.S.rate": "-S"})).r0 == 0


def test_peak_at_a_kink_is_found_without_diffusion():
    assert_r0(logistic_infection(beta="2 - abs(x - 0.37)", gamma=1, diffusion=0), 2)


def test_dilution_by_growth_can_tip_a_population_below_its_allee_threshold():
    allee = mass_action({"rate": "0.01*S*(S - 0.5)*(1 - S)", "diffusion": 1})
    assert_r0(allee, 2)
    assert epifem.r0(allee.with_values(growth=LOGISTIC)).r0 == 0


def test_state_that_depends_on_the_way_there_is_followed_closely():
    vaccine = {"compartments.Z.rate": "-Z", "initial.Z": 1, "compartments.S.rate": "-S*Z"}
    assert_r0(mass_action({}, **vaccine), 2 / math.e)
