"""A fit's summary, as lensd-fit prints it."""

from collections.abc import Iterator
from typing import Any

Summary = dict[str, Any]
_STRENGTHS = {
    "field": "the field's rms convergence",
    "slope": "its slope with size",
    "scatter": "the members' scatter in ln v_disp",
    "sheet": "the width of the sheet's prior",
    "noise": "the noise, arcsec",
}


def _parameters(summary: Summary) -> Iterator[str]:
    yield f"{'parameter':<22}{'best':>12}{'median':>12}{'-':>10}{'+':>10}"
    for entry in summary["parameters"]:
        best, median, minus, plus = (
            entry["prior_scale"] * entry[key] for key in ("best", "median", "minus", "plus")
        )
        numbers = f"{best:>12.5g}{median:>12.5g}{minus:>10.3g}{plus:>10.3g}"
        yield f"{entry['label']:<22}{numbers}  {entry['prior_unit']}"
    yield (
        "\nchi2 {chi2:.2f} over {images} images, for {dof} degrees of freedom; rms {rms:.3f} "
        "arcsec; {lost} lost, {shared} shared"
    ).format_map(summary)


def _chains(summary: Summary) -> Iterator[str]:
    how = "Sampled the {method} chi2 with {chains} "
    if summary["sampler"] == "nuts":
        how += "Hamiltonian chains: {samples} draws, {divergences} divergent"
    else:
        how += "walkers: {steps} steps, acceptance {acceptance:.2f}"
    yield how.format_map(summary)
    if scale := summary["error_scale"]:
        text = "The errors are {median:.2f} (+{plus:.2f} -{minus:.2f}) times those stated"
        yield text.format_map(scale)
    elif summary["softening"] and None not in summary["chi2_excess"]:
        yield (
            "The file's own chi2 exceeds the sampled one by {1:.2f} (68% of draws: {0:.2f} to "
            "{2:.2f})".format(*summary["chi2_excess"])
        )
    if summary["log_evidence"] is not None:
        mark = "" if summary["evidence_comparable"] else ", which is not comparable with others"
        yield (
            "ln(Evidence) {log_evidence:.2f} +- {log_evidence_error:.2f}".format_map(summary) + mark
        )


def _additions(summary: Summary) -> Iterator[str]:
    flexible = summary["flexible"]
    yield "Drew {samples} refits by the {method} chi2, ".format_map(summary) + (
        "with {blobs} blobs, and {members} members that scatter".format_map(flexible)
    )
    for name, what in _STRENGTHS.items():
        errors = "fixed" if name in flexible["fixed"] else "+{plus:.2g} -{minus:.2g}"
        if name != "slope" or flexible["blobs"]:
            yield f"  {what:<36}" + f"{{median:>8.3g}}  {errors}".format_map(flexible[name])
    yield (
        "ln(Evidence) less the plain model's with a fitted noise: {log_evidence_ratio:+.1f}; the "
        "field passes 3 sigma in {significant_share:.1%} of the picture"
    ).format_map(flexible)


def _images(summary: Summary) -> Iterator[str]:
    if worst := summary["worst_images"]:
        row = "{id} ({left_out:.2f} arcsec, chi2 {chi2:.1f})"
        yield "The worst images, each when left out: " + ", ".join(map(row.format_map, worst))
    row = "The candidate {id} is {offset:.2f} arcsec from its prediction, of spread {spread:.2f}"
    yield from map(row.format_map, summary["candidates"])


def _validation(validation: Summary) -> Iterator[str]:
    yield f"\n{'left out':<14}{'miss':>8}{'expected':>10}  within"
    for image in validation["images"]:
        within = "68%" if image["level"] < 0.6827 else "95%" if image["level"] < 0.95 else "neither"
        yield "{id:<14}{miss:>8.2f}{expected_miss:>10.2f}  ".format_map(image) + within
    yield (
        "{tried} images in {folds} folds were missed by a median of {median_miss:.2f} arcsec (rms "
        "{rms_miss:.2f}); the 68% regions held {within_68:.0%}, and the 95% regions {within_95:.0%}"
    ).format_map(validation)


def lines(summary: Summary) -> Iterator[str]:
    yield from _parameters(summary)
    yield from (_additions if "flexible" in summary else _chains)(summary)
    yield from _images(summary)
    if "validation" in summary:
        yield from _validation(summary["validation"])
