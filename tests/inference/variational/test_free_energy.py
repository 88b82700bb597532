"""The free energy, against exact evidence and against Monte Carlo means of log p - log q."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import entr, gammaln, multigammaln, softmax

import mixpyro
from mixpyro import GaussianMixture, MultiScaleMixture, SharedAxesMixture, Variational
from mixpyro.data.intake import as_table
from mixpyro.inference.ascent import Stopping
from mixpyro.inference.starts.given import given_start
from mixpyro.models.gaussian.columns import log_root_covariance
from mixpyro.priors import (
    Arnaud,
    Conjugate,
    FraleyRaftery,
    Hierarchical,
    HierarchicalGamma,
    NormalGamma,
    Zhang,
)
from tests.inference.variational.samples import heavy_pair, worst_fall

pytestmark = [pytest.mark.filterwarnings("ignore::mixpyro.SelectionWarning")]

STRUCTURES = ("EII", "VII", "EEI", "VVI", "EEE", "VVV")
X, _ = heavy_pair(30, d=3, gap=5.0)
X += 1.0
LABELS = np.repeat([0, 1, 2], [12, 4, 14])
DRAWS = 20_000
# Coarse enough for their spreading to matter by many standard errors.
STEPS = np.array([0.5, 1.0, 0.2])
K = range(2, 4)


def gamma(shape, rate):
    return stats.gamma(shape, scale=1 / np.asarray(rate))


def summed(terms):
    return np.reshape(terms, (DRAWS, -1)).sum(axis=1)


class Approximation:
    """A posterior well short of convergence, just after a deletion, and draws from it."""

    def __init__(self, model):
        table = as_table(X)
        (self.bound,) = model.bind(table)
        problem = Variational()._problem(self.bound)
        noise = np.where(np.arange(30) % 10 == 0, -1, LABELS) if self.bound.has_noise else LABELS
        (climb,) = problem.advance(
            problem.begin([given_start(noise, self.bound)]), Stopping(0.0, 3)
        )
        (self.fit,) = problem.advance([climb.without(1)], Stopping(0.0, 1))
        self.state = getattr(self.fit.state, "normal", self.fit.state)
        self.rng = np.random.default_rng(0)
        self.draws = problem.draws(self.fit, DRAWS, self.rng)
        self.means = self.state.means + table.centre

    def check(self, log_ratios, log_densities):
        """From log p - log q of the components, and the rows' terms, (draws, rows, K)."""
        weights, concentration = self.draws["weights"], self.bound.model.concentration
        if self.bound.has_noise:
            weights = np.column_stack([weights, self.draws["noise_weight"]])
            noise = self.bound.weights.noise.log_density
            log_densities = np.pad(log_densities, ((0, 0), (0, 0), (0, 1)), constant_values=noise)
        if concentration is not None:
            counts = self.fit.counts
            log_ratios += stats.dirichlet.logpdf(weights.T, np.full(len(counts), concentration))
            log_ratios -= stats.dirichlet.logpdf(weights.T, concentration + counts)
        joint = log_densities + np.log(weights)[:, None]
        resp = softmax(joint.mean(axis=0), axis=1)
        estimates = log_ratios + summed(resp * joint) + entr(resp).sum()
        error = estimates.std() / np.sqrt(DRAWS)
        assert error < 0.1
        assert self.fit.objective == pytest.approx(estimates.mean(), abs=4 * error)

    def along_axes(self, vectors):
        return np.einsum("skj,skjm->skm", vectors, self.draws["axes"])

    def squares(self):
        """Each row's squared coordinates, with what rounding hides: (draws, rows, K, d)."""
        axes = self.draws["axes"][0]
        gaps = X[:, None] - self.draws["means"][:, None]
        return np.einsum("snkj,kjm->snkm", gaps, axes) ** 2 + STEPS**2 / 12 @ axes**2

    def reported(self, values):
        """Values along the state's axes, in the order of the reported axes."""
        own = self.state.axes
        matches = np.rint(np.abs(own.mT @ self.draws["axes"][0]))
        return np.einsum("kj,kjm->km", np.broadcast_to(values, (2, 3)), matches)


def drawn_sizes(q, prior, power, penalties):
    """Size factors, (draws, K), from the posterior that is best given the rest, and log p / q."""
    if prior is None:
        return np.ones_like(penalties), 0.0
    posterior = gamma(prior.shape + power, prior.shape + penalties.mean(axis=0))
    sizes = posterior.rvs(penalties.shape, random_state=q.rng)
    return sizes, summed(gamma(prior.shape, prior.shape).logpdf(sizes) - posterior.logpdf(sizes))


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [1e-3, None])
@pytest.mark.parametrize("prior", [HierarchicalGamma(), NormalGamma(), Arnaud()])
@pytest.mark.usefixtures("spread_steps")
def test_multi_scale_against_monte_carlo(prior, concentration):
    q = Approximation(MultiScaleMixture(K, prior, concentration, STEPS, standardize=False))
    values, tails = q.bound.hyper(2), q.draws["tail_weights"][0]
    rates = np.ones_like(tails) if isinstance(prior, Arnaud) else tails
    precisions = rates / tails / q.draws["scales"] ** 2
    shapes, expected, spreads = map(
        q.reported, (q.state.shapes, q.state.precisions, q.state.spreads)
    )
    from_prior, from_centre = (q.along_axes(q.draws["means"] - at) for at in (values.mean, q.means))
    penalties = (values.rate + values.shrinkage * from_prior**2 / 2) * precisions
    sizes, of_sizes = drawn_sizes(q, values.sizes, (values.shape + 0.5).sum(), penalties.sum(-1))
    sizes = sizes[..., None]
    log_ratios = of_sizes + summed(
        gamma(values.shape, sizes * values.rate).logpdf(precisions)
        - gamma(shapes, shapes / expected).logpdf(precisions)
        + stats.norm.logpdf(from_prior, scale=(sizes * values.shrinkage * precisions) ** -0.5)
        - stats.norm.logpdf(from_centre, scale=np.sqrt(spreads / precisions))
    )
    squares = precisions[:, None] * q.squares()
    latent = gamma(tails + 0.5, rates + squares.mean(axis=0) / 2)
    w = latent.rvs(squares.shape, random_state=q.rng)
    rows = (np.log(precisions[:, None] * w / (2 * np.pi)) - w * squares) / 2
    q.check(log_ratios, (rows + gamma(tails, rates).logpdf(w) - latent.logpdf(w)).sum(axis=-1))


def log_normal(gaps, covariances):
    squares = (gaps[..., None, :] @ np.linalg.inv(covariances) @ gaps[..., None])[..., 0, 0]
    return -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2


def log_covariance_density(structure, covariances, dof, scale):
    if structure[2] != "I":
        # A Jacobian cancels between p and q, and SciPy's Wishart density is the faster.
        precisions = np.moveaxis(np.linalg.inv(covariances), 0, -1)
        return stats.wishart.logpdf(precisions, dof, np.linalg.inv(scale))
    terms = stats.invgamma.logpdf(
        np.diagonal(covariances, 0, 1, 2), dof / 2, scale=np.diag(scale) / 2
    )
    return terms[:, 0] if structure[1] == "I" else terms.sum(axis=1)


def stretched_log_ratios(q, structure, prior):
    spread, shape, state = log_root_covariance(prior), prior.column_shape, q.state
    of_logs = stats.multivariate_normal(np.zeros(3), spread)
    roots = state.roots * np.exp((steps := of_logs.rvs((DRAWS, 2), q.rng)) - np.diag(spread))
    means, covariances = q.draws["means"], q.draws["covariances"]
    divided = covariances / roots[..., None] / roots[..., None, :]
    is_full = structure == "VVV"
    scales, spreads = (
        m if is_full else m[:, None] * np.eye(3) for m in (state.scales, state.spreads)
    )
    # Dividing has a Jacobian in the entries of a precision, or in the variances.
    terms = gamma(shape, shape).logpdf(roots**2) + np.log(2 * roots**2)
    log_ratios = summed(terms + (4 if is_full else -2) * np.log(roots)) + summed(
        log_normal(means - prior.mean, divided / prior.shrinkage)
        - log_normal(means - q.means, spreads)
        - of_logs.logpdf(steps)
    )
    for at in range(2):
        log_ratios += log_covariance_density(structure, divided[:, at], prior.dof, prior.scale)
        log_ratios -= log_covariance_density(
            structure, covariances[:, at], state.dofs[at], scales[at]
        )
    return log_ratios


def normal_wishart_log_ratios(q, structure, prior):
    if prior.column_shape is not None:
        return stretched_log_ratios(q, structure, prior)
    means, covariances = q.draws["means"], q.draws["covariances"]
    precisions, gaps = np.linalg.inv(covariances), means - prior.mean
    gammas = 1 if structure[1] == "I" else 3
    penalties = (prior.scale * precisions).sum(axis=(-2, -1)) * gammas / 3
    penalties += prior.shrinkage * np.einsum("ski,skij,skj->sk", gaps, precisions, gaps)
    sizes, log_ratios = drawn_sizes(q, prior.sizes, (gammas * prior.dof + 3) / 2, penalties / 2)
    log_ratios += summed(
        log_normal(gaps, covariances / (sizes[..., None, None] * prior.shrinkage))
        - log_normal(means - q.means, covariances / q.state.shrinkages[:, None, None])
    )
    scales = q.state.scales if q.state.scales.ndim == 3 else q.state.scales[:, None] * np.eye(3)
    for at in range(1 if structure[0] == "E" else 2):
        drawn, posterior = covariances[:, at], (q.state.dofs[at], scales[at])
        # A scale times c is a covariance over c, with a Jacobian in the entries of what is drawn.
        entries = -6 if structure[2] != "I" else gammas
        unsized = drawn / sizes[:, at, None, None]
        log_ratios += log_covariance_density(structure, unsized, prior.dof, prior.scale)
        log_ratios -= entries * np.log(sizes[:, at])
        log_ratios -= log_covariance_density(structure, drawn, *posterior)
    return log_ratios


@pytest.mark.slow
@pytest.mark.parametrize(("structure", "df"), [("VVV", None), ("EEI", None), ("VII", 3.0)])
@pytest.mark.usefixtures("spread_steps")
def test_student_against_monte_carlo(structure, df):
    q = Approximation(mixpyro.StudentMixture(K, structure, df, resolution=STEPS))
    log_ratios = normal_wishart_log_ratios(q, structure, q.bound.hyper(2).normal)
    precisions, half = np.linalg.inv(q.draws["covariances"]), q.draws["df"][0] / 2
    gaps = X[:, None] - q.draws["means"][:, None]
    squares = np.einsum("snki,skij,snkj->snk", gaps, precisions, gaps)
    squares += (np.diagonal(precisions, 0, 2, 3) @ STEPS**2 / 12)[:, None]
    latent = gamma(half + 3 / 2, half + squares.mean(axis=0) / 2)
    w = latent.rvs(squares.shape, random_state=q.rng)
    rows = (
        3 * np.log(w / (2 * np.pi)) + np.linalg.slogdet(precisions)[1][:, None] - w * squares
    ) / 2
    q.check(log_ratios, rows + gamma(half, half).logpdf(w) - latent.logpdf(w))


@pytest.mark.slow
@pytest.mark.parametrize("prior", [Hierarchical(), Conjugate()])
@pytest.mark.parametrize(("structure", "noise"), [*((s, False) for s in STRUCTURES), ("EEE", True)])
@pytest.mark.usefixtures("spread_steps")
def test_gaussian_against_monte_carlo(structure, noise, prior):
    q = Approximation(GaussianMixture(K, structure, noise, prior, resolution=STEPS))
    log_ratios = normal_wishart_log_ratios(q, structure, q.bound.hyper(2))
    means, covariances = q.draws["means"], q.draws["covariances"]
    hidden = np.diagonal(np.linalg.inv(covariances), 0, 2, 3) @ STEPS**2 / 12
    rows = log_normal(X[:, None] - means[:, None], covariances[:, None])
    q.check(log_ratios, rows - hidden[:, None] / 2)


def shared_axes_terms(q):
    """The precisions, minus log q of them and of the means, and the rows' log densities."""
    precisions, shapes = q.draws["scales"] ** -2, q.state.shapes
    errors = q.along_axes(q.draws["means"] - q.means)
    log_q = gamma(shapes, shapes / q.reported(q.state.precisions)).logpdf(precisions)
    log_q += stats.norm.logpdf(errors, scale=np.sqrt(q.reported(q.state.spreads)))
    rows = np.log(precisions / (2 * np.pi))[:, None] - precisions[:, None] * q.squares()
    return precisions, -summed(log_q), rows.sum(axis=-1) / 2


def drawn_with_log_ratio(factor, prior, shape, rng):
    values = factor.rvs((DRAWS, *shape), random_state=rng)
    return values, summed(prior.logpdf(values) - factor.logpdf(values))


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["learned", "sample"])
@pytest.mark.usefixtures("spread_steps")
def test_richardson_green_against_monte_carlo(axes):
    q = Approximation(SharedAxesMixture(K, axes, resolution=STEPS, standardize=False))
    prior, (shape, mean) = q.bound.hyper(2).values, (part[0] for part in q.state.upper)
    precisions, log_ratios, rows = shared_axes_terms(q)
    factor = gamma(shape, shape / q.reported(mean)[0])
    rates, of_rates = drawn_with_log_ratio(
        factor, gamma(prior.rate_shape, prior.rate_rate), (1, 3), q.rng
    )
    log_ratios += of_rates + summed(
        gamma(prior.shape, rates).logpdf(precisions)
        + stats.norm.logpdf(q.along_axes(q.draws["means"] - prior.mean), scale=prior.spread)
    )
    q.check(log_ratios, rows)


@pytest.mark.slow
@pytest.mark.usefixtures("spread_steps")
def test_zhang_against_monte_carlo():
    q = Approximation(SharedAxesMixture(K, prior=Zhang(), resolution=STEPS))
    prior, levels = q.bound.hyper(2).values, q.state.upper
    precisions, log_ratios, rows = shared_axes_terms(q)
    factor = gamma(levels.rates.shape, levels.rates.shape / q.reported(levels.rates.mean))
    rates, of_rates = drawn_with_log_ratio(factor, gamma(0.5, prior.variances), (2, 3), q.rng)
    shape, mean = levels.shrinkages
    shrinkages, of_shrinkages = drawn_with_log_ratio(
        gamma(shape, shape / mean), gamma(0.5, 0.5 / prior.spread**2), (2, 1), q.rng
    )
    # The centre given the mean, from the variances of each and of their difference.
    own, other, apart = map(
        q.reported, (q.state.spreads, levels.centre_spreads, levels.offset_spreads)
    )
    slope, means = (own + other - apart) / (2 * own), q.draws["means"]
    expected = q.along_axes(0 * means + q.means - levels.offsets - prior.mean)
    factor = stats.norm(
        expected + slope * q.along_axes(means - q.means), np.sqrt(other - slope**2 * own)
    )
    centres, of_centres = drawn_with_log_ratio(factor, stats.norm(0, prior.spread), (2, 3), q.rng)
    offsets = q.along_axes(means - prior.mean) - centres
    log_ratios += summed(
        gamma(prior.dof / 2, rates).logpdf(precisions)
        + stats.norm.logpdf(offsets, scale=(shrinkages * precisions) ** -0.5)
    )
    q.check(log_ratios + of_rates + of_shrinkages + of_centres, rows)


def exact_log_evidence(structure, mean, shrinkage, dof, scale):
    n, d = X.shape
    gap = X.mean(axis=0) - mean
    scatter = n * np.cov(X.T, bias=True) + shrinkage * n / (shrinkage + n) * np.outer(gap, gap)
    common = d / 2 * np.log(shrinkage / (shrinkage + n)) - n * d / 2 * np.log(np.pi)
    if structure[2] != "I":
        of_scale = (
            dof * np.linalg.slogdet(scale)[1] - (dof + n) * np.linalg.slogdet(scale + scatter)[1]
        )
        return common + of_scale / 2 + multigammaln((dof + n) / 2, d) - multigammaln(dof / 2, d)
    scale, scatter = np.diag(scale), np.diag(scatter)
    if structure[1] == "I":
        scale, scatter, n = scale.mean(), scatter.sum(), n * d
    of_scale = dof * np.log(scale) - (dof + n) * np.log(scale + scatter)
    return common + np.sum(of_scale / 2 + gammaln((dof + n) / 2) - gammaln(dof / 2))


@pytest.mark.parametrize("kind", [Conjugate, FraleyRaftery])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_one_conjugate_gaussian_has_the_exact_evidence(structure, kind):
    given = np.array([1.0, 0.0, -2.0]), 0.3, 4.5, np.diag([1.0, 2.0, 4.0]) + 0.5
    fit = mixpyro.fit(X, GaussianMixture(1, structure, prior=kind(*given)), "variational")
    assert fit.trace[-1] == pytest.approx(exact_log_evidence(structure, *given), rel=1e-12)
    assert fit.selection["penalised_free_energy"].item() == fit.trace[-1]


@pytest.mark.parametrize("concentration", [1e-3, None])
@pytest.mark.parametrize("elimination", ["path", "free-energy", "weight", None])
@pytest.mark.parametrize(
    ("kind", "options", "tail_step"),
    [
        (MultiScaleMixture, {}, "ridge"),
        (MultiScaleMixture, {}, "plain"),
        (MultiScaleMixture, {"prior": Arnaud()}, "ridge"),
        (MultiScaleMixture, {"prior": Arnaud()}, "plain"),
        (GaussianMixture, {"covariance": "VVV"}, "ridge"),
        (GaussianMixture, {"covariance": "EEE", "noise": True}, "ridge"),
        (GaussianMixture, {"covariance": "EII"}, "ridge"),
        (GaussianMixture, {"covariance": "VVI"}, "ridge"),
        (SharedAxesMixture, {}, "ridge"),
        (SharedAxesMixture, {"axes": "sample"}, "ridge"),
        (SharedAxesMixture, {"prior": Zhang()}, "ridge"),
    ],
)
@pytest.mark.usefixtures("spread_steps")
def test_it_never_falls_between_eliminations(kind, options, tail_step, elimination, concentration):
    model = kind(range(1, 4), concentration=concentration, resolution=STEPS, **options)
    method = Variational(elimination, starts=2, tol=0, max_iter=300, tail_step=tail_step)
    assert worst_fall(mixpyro.fit(X, model, method)) < 1e-9
