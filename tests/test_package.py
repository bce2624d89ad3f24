"""The package as users install it: outside the checkout, from a wheel, an sdist or git."""

import ast
import pkgutil
import shutil
import subprocess
import sys

import pytest
from support import ENV, ROOT, python

LEVELS = [["version"], ["system"], ["network"], ["baselines", "bounds"], ["files"], ["solver"]]
LEVELS += [["api"], ["training", "evaluation"], ["cli"]]
PACKAGE = ROOT / "unfolded_uamp"


def source(kind, folder):
    if kind != "git":
        python("-m", "hatchling", "build", "--target", kind, "--directory", folder)
        return next(folder.iterdir())
    for name in ("unfolded_uamp", "conf"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
        subprocess.run([*git, *step], check=True, capture_output=True)
    return f"git+{folder.as_uri()}"


def install(kind, folder):
    site, flags = folder / "site", ["--no-deps", "--no-build-isolation", "--no-index"]
    python(
        "-m",
        "pip",
        "install",
        *flags,
        "--no-compile",
        "--target",
        site,
        source(kind, folder / "source"),
    )
    return site


def contents(site):
    files = [*site.glob("unfolded_uamp/**/*"), *site.glob("bin/*"), *site.glob("*/METADATA")]
    kept = (path for path in files if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(site): path.read_bytes() for path in kept}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return install("wheel", tmp_path_factory.mktemp("wheel"))


@pytest.mark.parametrize("kind", ["sdist", "git"])
def test_every_source_installs_the_same_bytes_as_the_wheel(tmp_path, site, kind):
    assert contents(install(kind, tmp_path)) == contents(site)


def test_the_installed_commands_work(tmp_path, site):
    def installed(*arguments):
        environment = ENV | {"PYTHONPATH": str(site)}
        done = subprocess.run(
            arguments, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    conf = installed(
        sys.executable, "-c", "import unfolded_uamp.cli.configured as c; print(c.CONF)"
    )
    assert conf.strip() == str(site / "unfolded_uamp/conf")
    wanted = {p.relative_to(ROOT) for p in ROOT.glob("conf/**/*.yaml")}
    assert all((site / "unfolded_uamp" / path).exists() for path in [*wanted, "py.typed"])

    (tmp_path / "mine/experiment").mkdir(parents=True)
    text = (
        "# @package _global_\ndefaults: [smoke, _self_]\nsystem: {N: 5}\ntrainer: {max_steps: 2}\n"
    )
    (tmp_path / "mine/experiment/lab.yaml").write_text(text)
    tool, own = site / "bin/unfolded-uamp", ["--config-dir", "mine", "experiment=lab"]
    installed(tool, "train", *own, "output_dir=run")
    assert "N: 5" in (tmp_path / "run/config.yaml").read_text()
    assert "crlb" in installed(tool, "evaluate", *own, "output_dir=out")
    installed(tool, "simulate", *own, "-o", "a.mat")
    assert "N = 5" in installed(tool, "estimate", "a.mat", "-o", "b.mat")


def imports(path):
    """What a file imports from the package, each as its parts below the top level."""
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (n.split(".")[1:] for n in names if n.split(".")[0] == "unfolded_uamp")


def test_imports_go_one_way():
    level = {name: index for index, names in enumerate(LEVELS) for name in names}
    for path in PACKAGE.glob("*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        for parts in imports(path):
            assert parts and parts[0] in level, f"{path} imports the top level"
            assert parts[0] == own or level[parts[0]] < level[own], f"{path} imports {parts}"


def test_only_the_catalogue_imports_a_family_from_outside_it():
    families = {path.parent.name for path in PACKAGE.glob("network/*/layer.py")}
    assert len(families) >= 3
    for path in PACKAGE.glob("network/**/*.py"):
        used = {parts[1] for parts in imports(path) if parts[0] == "network"} & families
        assert used <= {path.parent.name} or path.name == "catalogue.py", f"{path} imports {used}"


@pytest.mark.parametrize(
    "name",
    [
        "api.networks.WITH_OPTIONS",
        "cli.build.SYNTHETIC",
        "evaluation.plots.STYLES",
        "network.beamspace.BeamspaceNetwork",
        "network.block.BlockNetwork",
        "network.catalogue.NETWORKS",
        "network.paper.PaperNetwork",
        "network.priors.BeamspacePrior",
        "system.channels.Geometric",
        "system.phases.PHASES",
    ],
)
def test_a_path_that_released_configs_or_docs_can_name_still_works(name):
    assert pkgutil.resolve_name(f"unfolded_uamp.{name}")
