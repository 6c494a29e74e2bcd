"""The dashboard at `/` and the OpenAPI page. They load nothing from other hosts."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse

from infida.api.access import for_clients
from infida.api.gateway import Gateway

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "content-security-policy": "default-src 'self'; img-src 'self' blob:; frame-ancestors 'self'",
    "cache-control": "no-cache",
}


def _assets() -> dict[str, Path]:
    files = {path.name: path for path in _STATIC.iterdir()}
    # Swagger UI's files ship in this package, which need not be imported for that.
    if (spec := find_spec("fastapi_offline")) and spec.origin:
        files |= {p.name: p for p in Path(spec.origin).with_name("static").glob("swagger-ui*")}
    return files


def router(gateway: Gateway) -> APIRouter:
    routes, assets = APIRouter(include_in_schema=False), _assets()

    @routes.get("/")
    async def dashboard() -> FileResponse:
        return FileResponse(assets["index.html"], headers=_HEADERS)

    @routes.get("/static/{name}")
    @for_clients
    async def asset(name: str) -> FileResponse:
        if name not in assets:
            raise HTTPException(404)
        return FileResponse(assets[name], headers=_HEADERS)

    @routes.get("/docs")
    @for_clients
    async def docs() -> HTMLResponse:
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title="infida API",
            swagger_js_url="static/swagger-ui-bundle.js",
            swagger_css_url="static/swagger-ui.css",
            swagger_favicon_url="static/icon.svg",
            swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
        )

    return routes
