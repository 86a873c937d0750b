"""`device`."""

from typing import Annotated

from jsdectrl.cli import terminal
from jsdectrl.cli.options import Json, option
from jsdectrl.errors import SolveError
from jsdectrl.report.text import counted, number


def device(
    users: Annotated[int, option("", "N", "The size of the problem.", min=20)] = 1000,
    paths: Annotated[int, option("", "N", "The paths to simulate.", min=32)] = 256,
    as_json: Json = False,
) -> None:
    """Check that this machine's GPU, or its CPU, gives the right answers, and print its speed.

    Each answer is set beside the CPU's in float64. It takes a minute or two, mostly to compile.

    Examples:
      jsdectrl device
      jsdectrl device --users 20000 --json > my-gpu.json
    """
    from jsdectrl.workflows.device import TOLERANCE, check_device

    with terminal.showing_progress() as progress:
        results = check_device(users, paths, progress)
    if as_json:
        terminal.print_json(results)
    else:
        terminal.say(
            f"{results['device']} ({counted(results['devices'], 'device')}), "
            f"{results['precision']}, {users:,} users, {paths:,} paths, "
            f"JAX {results['versions']['jax']}"
        )
        terminal.print_table(
            ["check", "difference", "agrees", "seconds", "compiling"],
            (
                [
                    check["name"],
                    f"{check['difference']:.0e}",
                    "yes" if check["agrees"] else "NO",
                    number(check["seconds"], 2),
                    number(check["compiling"], 2),
                ]
                for check in results["checks"]
            ),
        )
    if results["platform"] == "cpu":
        terminal.note('JAX found no accelerator. For an NVIDIA GPU, install the "cuda" extra.')
    if not results["agrees"]:
        raise SolveError(
            f"This device's answers are over {TOLERANCE:g} from the CPU's. Set JAX_PLATFORMS=cpu "
            "for your work, and report the output of jsdectrl device --json."
        )
