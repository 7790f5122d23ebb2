"""Prints the licences of the crates in the binary, which must go wherever the binary goes.

The one argument is the platform, such as x86_64-unknown-linux-gnu.
"""

import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

LICENSE_NAMES = ("license", "licence", "copying", "copyright", "notice", "unlicense")


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def license_texts(crate: Path) -> list[str]:
    """Subdirectories are searched too, since a crate may bundle C code with its own licence."""
    files = [it for it in crate.rglob("*") if it.name.lower().startswith(LICENSE_NAMES)]
    return [it.read_text("utf-8", "replace").strip() for it in sorted(files) if it.is_file()]


def main(platform: str) -> None:
    tree = cargo("tree", "--edges=normal,no-proc-macro", "--prefix=none", f"--target={platform}")
    linked = {" ".join(line.split()[:2]) for line in tree.splitlines()[1:]}
    metadata = json.loads(cargo("metadata", "--format-version=1", f"--filter-platform={platform}"))
    crates_by_text: dict[str, list[str]] = defaultdict(list)
    for package in metadata["packages"]:
        name = f"{package['name']} v{package['version']}"
        if name in linked:
            texts = license_texts(Path(package["manifest_path"]).parent)
            no_file = f"The crate has no licence file: see {package['repository']}"
            for text in set(texts) or [no_file]:
                crates_by_text[text].append(f"{name} ({package['license']})")
    for text, crates in sorted(crates_by_text.items(), key=lambda it: (it[1], it[0])):
        print("=" * 80, *crates, "", text, "", sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
