"""Run the paper's experiments, and rewrite the tables of docs/paper.md.

Each experiment is a function that yields tables. They replace what stands on the page between
``<!-- NAME -->`` and ``<!-- end -->``, where NAME is the function's and the example's.
"""

import argparse
import re
import sys
from pathlib import Path

import numpy as np

import abcdist

HERE = Path(__file__).resolve().parent


def fit(example, problem=None, **settings):
    problem = problem or abcdist.Problem.from_file(HERE / example / "problem.toml")
    result = abcdist.run(problem, progress=False, **settings)
    if result.state != "finished":
        sys.exit(f"{example} with {settings} did not finish: {result.reason}")
    return result


def table(*rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])


def facts(result):
    return result.summary().to_dict()


def only_model(result):
    return next(iter(facts(result)["models"].values()))


def figures(value, digits=3):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.{digits}g}".rstrip(".")


def interval(result, values):
    """The median and the 95% range."""
    weights = result.weights()
    quantiles = np.quantile(values, [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf")
    return "{} ({} to {})".format(*map(figures, quantiles))


def intervals(result):
    return [interval(result, values) for values in result.parameters().values()]


def cost(result):
    return f"{facts(result)['simulations']:,}"


def lotka_volterra():
    name = "lotka_volterra"
    uniform = fit(name, kernel="uniform", kernel_width=0.1)
    automatic = fit(name)

    def cumulative(result):
        counts = np.cumsum(
            [population["simulations"] for population in facts(result)["populations"]]
        )
        return [f"{count:,}" for count in counts]

    evidences = [np.exp(population.log_weights).sum() for population in automatic.populations]
    exact = [3.869e-2, 3.557e-3, 3.38e-4, 1.707e-4, 7.068e-5]
    yield table(
        ["Tolerance", 30, 16, 6, 5, 4.3],
        ["Simulations so far: paper", "26,228", "36,667", "46,989", "49,271", "52,194"],
        ["Ours, with the paper's kernel", *cumulative(uniform)],
        ["Ours, with the automatic kernel", *cumulative(automatic)],
        ["Share of the prior within it: exact", *(f"{share:.2e}" for share in exact)],
        ["Ours, with the automatic kernel", *(f"{evidence:.2e}" for evidence in evidences)],
    )

    def row(label, paper, result):
        return [
            label,
            paper,
            cost(result),
            f"{result.populations[-1].ess:,.0f}",
            *intervals(result),
        ]

    yield table(
        ["", "Paper's simulations", "Ours", "ESS", "a", "b"],
        ["Paper", "", "", "", "1.05 (1.00 to 1.12)", "1.00 (0.87 to 1.11)"],
        ["Exact", "", "", "", "1.06 (0.999 to 1.13)", "0.982 (0.855 to 1.12)"],
        row("Rejection", "14.1 million", fit(name, method="rejection")),
        row("MCMC", "40,000 to 60,000", fit(name, method="mcmc")),
        row("SMC, the paper's kernel and schedule", "52,194", uniform),
        row("SMC, automatic kernel and schedule", "", fit(name, target=4.3)),
        row("The same, L1 distance to 6.6", "", fit(name, distance="l1", target=6.6)),
        row("The same, cosine distance to 0.12", "", fit(name, distance="cosine", target=0.12)),
    )


def stochastic_lotka_volterra():
    name = "stochastic_lotka_volterra"

    def row(label, result):
        c1, c2, c3 = result.parameters().values()
        ratios = interval(result, c1 / c2), interval(result, c3 / c2)
        return [label, cost(result), *intervals(result), *ratios]

    yield table(
        ["", "Simulations", "c1", "c2", "c3", "c1 / c2", "c3 / c2"],
        ["True", "", 10, 0.01, 10, "1,000", "1,000"],
        row("The paper's settings, to 1,800", fit(name)),
        row("To 700, with B = 1", fit(name, target=700, replicates=1)),
    )


def share_of_prior(result, widths):
    """Each 95% range over that of its uniform prior, whose whole width is given."""
    ranges = [each["q975"] - each["q025"] for each in only_model(result)["parameters"].values()]
    return [f"{span / (0.95 * width):.1%}" for span, width in zip(ranges, widths, strict=True)]


def repressilator_parameters(result):
    return table(
        ["", "α0", "n", "β", "α"],
        ["True", 1, 2, 5, "1,000"],
        [f"Ours, from {cost(result)} simulations", *intervals(result)],
        ["Its range, as a share of the prior's", *share_of_prior(result, [12, 10, 25, 2000])],
    )


def repressilator():
    result = fit("repressilator")
    yield repressilator_parameters(result)
    components = only_model(result)["components"]
    loadings = components[-1]["loadings"]
    stiff = sorted(loadings, key=lambda name: -abs(loadings[name]))[:2]
    yield table(
        ["Component's share of variance", "First", "Second", "Third", "Fourth", "Which lies along"],
        ["Paper", "70.0%", "24.6%", "5.3%", "0.1%", "n and beta"],
        ["Ours", *(f"{each['variance_share']:.1%}" for each in components), " and ".join(stiff)],
    )


def stochastic_repressilator():
    yield repressilator_parameters(fit("stochastic_repressilator"))


def probabilities(result):
    return [f"{probability:.3f}" for probability in result.probabilities().values()]


def four_sir_models():
    name = "four_sir_models"
    models = abcdist.Problem.from_file(HERE / name / "problem.toml").models
    data = np.genfromtxt(HERE / name / "noisier.csv", delimiter=",", names=True)
    noisier = abcdist.Problem(models, {column: data[column] for column in "SIR"}, times=data["t"])
    yield table(
        ["", "basic (true)", "delay", "latent", "reinfection"],
        ["Noise sd 0.2: the paper's share of particles", 0.664, "0.230", "0.000", 0.106],
        ["Noise sd 0.2: our probability", *probabilities(fit(name))],
        [
            "Noise sd 1: our probability",
            *probabilities(fit(name, noisier, distance="sse", target=21, seed=1)),
        ],
    )


def tristan_da_cunha():
    name = "tristan_da_cunha"
    widths = {"gamma": 0.3, "v": 0.3, "S0": 3, "tau": 1, "delta": 1, "e": 1}
    uniform = fit(name, particles=4000, kernel="uniform", kernel_width=widths)
    automatic = fit(name, particles=4000)
    yield table(
        ["Probability", "basic", "delay", "latent", "reinfection"],
        ["Paper", "close behind", "close behind", "first", "last"],
        ["Exact", 0.145, "0.530", 0.324, 0.001],
        [f"Ours, the paper's kernels ({cost(uniform)} simulations)", *probabilities(uniform)],
        [f"Ours, automatic kernels ({cost(automatic)})", *probabilities(automatic)],
    )
    exact = {
        "basic": {"gamma": "0.0205 ± 0.0013", "v": "0.270 ± 0.020", "S0": "40.4 ± 1.6"},
        "delay": {
            "gamma": "0.054 ± 0.017",
            "v": "0.269 ± 0.025",
            "S0": "37.8 ± 0.9",
            "tau": "2.86 ± 1.27",
        },
        "latent": {
            "gamma": "0.038 ± 0.021",
            "v": "0.278 ± 0.024",
            "S0": "38.5 ± 1.3",
            "delta": "2.14 ± 1.44",
        },
    }
    rows, models = [["Mean ± sd", "gamma", "v", "S0", "tau or delta"]], facts(automatic)["models"]
    for model, known in exact.items():
        ours, padding = [], [""] * (4 - len(known))
        for parameter, text in known.items():
            places, found = len(text.split(".")[-1]), models[model]["parameters"][parameter]
            ours.append(f"{found['mean']:.{places}f} ± {found['sd']:.{places}f}")
        rows += [
            [f"{model}: exact", *known.values(), *padding],
            [f"{model}: ours", *ours, *padding],
        ]
    yield table(*rows)


def mixture():
    def row(label, **settings):
        runs = []
        for seed in range(1, 31):
            result = fit("mixture", particles=100, seed=seed, workers=0, **settings)
            theta, weights = result.parameters()["mean"], result.weights()
            variance = weights @ (theta - weights @ theta) ** 2
            runs.append([variance, weights @ (abs(theta) < 0.2), weights @ (abs(theta) < 1)])
        means, errors = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(len(runs))
        return [label, *(f"{m:.3f} ± {e:.3f}" for m, e in zip(means, errors, strict=True))]

    uniform = {"kernel": "uniform", "kernel_width": 1.5}
    yield table(
        ["", "Variance", "Mass within 0.2", "Mass within 1"],
        ["Exact", 0.505, 0.555, 0.841],
        row("PRC, the paper's kernel", method="prc", **uniform),
        row("SMC, the paper's kernel", **uniform),
        row("SMC, the automatic kernel"),
    )


EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        lotka_volterra,
        stochastic_lotka_volterra,
        repressilator,
        stochastic_repressilator,
        four_sir_models,
        tristan_da_cunha,
        mixture,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="experiments (default: all)")
    parser.add_argument("--page", type=Path, default=HERE.parent / "docs" / "paper.md")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in EXPERIMENTS]:
        parser.error(f"{unknown[0]!r} is none of {', '.join(EXPERIMENTS)}")
    for name in arguments.names or EXPERIMENTS:
        page = arguments.page.read_text(encoding="utf-8")
        if not (place := re.search(rf"<!-- {name} -->(.*?)<!-- end -->", page, re.DOTALL)):
            parser.error(f"{arguments.page} has no place for {name}")
        tables = "\n\n".join(EXPERIMENTS[name]())
        print(f"## {name}\n\n{tables}\n", flush=True)
        page = f"{page[: place.start(1)]}\n\n{tables}\n\n{page[place.end(1) :]}"
        arguments.page.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
