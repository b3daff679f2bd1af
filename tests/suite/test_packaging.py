import re
import shutil
import subprocess
import sys
import tarfile

from support import ROOT


def test_the_sdist_holds_what_its_documents_refer_to(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".[!c]*", "build", "runs", "*-info")
    )
    build = "from setuptools import build_meta; build_meta.build_sdist('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        archive.extractall(tmp_path / "unpacked", filter="data")
    (root,) = (tmp_path / "unpacked").iterdir()
    wanted = [root / name for name in ("Makefile", "constraints.txt", ".ci/run", "tests/conftest.py")]
    for page in root.rglob("*.md"):
        wanted += [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())]
    assert len(wanted) > 20
    assert [path for path in wanted if not path.exists()] == []
