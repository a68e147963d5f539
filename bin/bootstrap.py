"""Install an environment.yml from conda-forge on a machine that has no conda tool."""

import asyncio
import sys
from pathlib import Path

import rattler


def dependencies(environment: Path) -> list[str]:
    """The specs under `dependencies:`, which stand one to a line."""
    listed = environment.read_text().partition("dependencies:")[2]
    lines = (line.partition("#")[0].strip() for line in listed.splitlines())
    return [line.removeprefix("- ") for line in lines if line]


async def install(environment: Path, prefix: Path) -> None:
    machine = rattler.VirtualPackage.detect()
    packages = await rattler.solve(
        ["conda-forge"], dependencies(environment), virtual_packages=machine
    )
    await rattler.install(packages, prefix, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    asyncio.run(install(Path(sys.argv[1]), Path(sys.argv[2])))
