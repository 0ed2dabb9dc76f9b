"""The routes for signing in and out."""

from fastapi import APIRouter, Request

from controller_service.web import schemas
from controller_service.web.context import CallerDependency, SiteDependency, client_address
from controller_service.web.displays import role_name
from controller_service.web.logins import TOKEN_LIFETIME

router = APIRouter()


@router.get("/session")
async def session(site: SiteDependency, caller: CallerDependency) -> schemas.Session:
    """Who the caller is, and in which role."""
    return schemas.Session(user=caller.user, role=role_name(caller.role), sign_in=site.logins.has_accounts_file)


@router.post("/session")
async def sign_in(site: SiteDependency, request: Request, body: schemas.Credentials) -> schemas.Token:
    """Trade a user and password for a token, to be sent as `Authorization: Bearer TOKEN`."""
    token, user = await site.logins.sign_in(body.user, body.password, client_address(request))
    return schemas.Token(token=token, user=user.name, role=role_name(user.role), expires_in=TOKEN_LIFETIME)


@router.delete("/session")
async def sign_out(site: SiteDependency, caller: CallerDependency, request: Request) -> schemas.Accepted:
    """End the caller's token."""
    site.logins.sign_out(request.headers.get("authorization"), caller)
    return schemas.Accepted()
