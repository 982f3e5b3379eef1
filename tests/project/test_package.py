import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

from tests.support.api import design, ok
from tests.support.trials import patients, run

ROOT = Path(__file__).parents[2]


def copied_into_the_image():
    """The wheel below is built from these alone, as the image's is."""
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", (ROOT / "docker/Dockerfile").read_text(), re.MULTILINE)
    let_through = re.findall(r"^!(.+)$", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.MULTILINE)
    return set(" ".join(copies).split()) & set(let_through)


def test_a_wheel_holds_the_whole_tree_and_runs_a_trial_outside_the_checkout(tmp_path, serve, sqlite_url):
    source, installed = tmp_path / "source", tmp_path / "installed"
    source.mkdir()
    for name in copied_into_the_image():
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
        else:
            shutil.copy(ROOT / name, source)
    expected = {
        path.relative_to(source / "service").as_posix() for path in source.glob("service/**/*") if path.is_file()
    }
    expected |= {f"caraway/{path.relative_to(ROOT).as_posix()}" for path in ROOT.glob("migrations/**/*.py")}
    build = "import setuptools.build_meta as backend; backend.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if "dist-info" not in name} == expected
        wheel.extractall(installed)
    # -S leaves out the hook through which the checkout is installed.
    paths = [str(installed), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    start = f"import sys; sys.path += {paths!r}; from caraway.cli import main; main()"
    api = serve(sqlite_url, program=(sys.executable, "-S", "-c", start)).api
    api.create(burn_in=4)
    assert run(api, patients(design(), 30))[-1]["phase"] == "adaptive"
    assert ok(api.http.get("/openapi.json"))["info"]["title"] == "Caraway"


def test_help_loads_no_heavy_library():
    script = "import sys, caraway.cli; print(sorted({'numpy', 'httpx', 'sqlalchemy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"
