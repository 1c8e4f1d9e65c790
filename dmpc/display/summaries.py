"""The names that `Plan` calls until it uses `dmpc.mpc.views`."""

from typing import Any

from dmpc.mpc import views


def plan_text(plan: Any) -> str:
    return views.summary(plan).text()


def plan_html(plan: Any) -> str:
    return views.summary(plan).html()
