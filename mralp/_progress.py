"""Progress bars on standard error, for those who ask for them."""

from typing import Any


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def update(self, count: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        pass


SILENT = _Silent()


def progress_bar(shown: bool, title: str, unit: str, total: int | None = None) -> Any:
    if not shown:
        return SILENT
    from tqdm.auto import tqdm

    return tqdm(desc=title, total=total, unit=f" {unit}", unit_scale=total is not None)
