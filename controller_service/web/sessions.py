"""The routes for signing in and out."""

from fastapi import APIRouter, Request

from controller_service.web import schemas
from controller_service.web.context import TheCaller, TheSite, address_of
from controller_service.web.displays import role_name
from controller_service.web.logins import TOKEN_LIFETIME

router = APIRouter()


@router.get("/session")
async def session(site: TheSite, caller: TheCaller) -> schemas.Session:
    """Who the caller is, and in which role."""
    return schemas.Session(user=caller.user, role=role_name(caller.role), sign_in=site.logins.possible)


@router.post("/session")
async def sign_in(site: TheSite, request: Request, body: schemas.Credentials) -> schemas.Token:
    """Trade a user and password for a token, to be sent as `Authorization: Bearer TOKEN`."""
    token, user = await site.logins.sign_in(body.user, body.password, address_of(request))
    return schemas.Token(token=token, user=user.name, role=role_name(user.role), expires_in=TOKEN_LIFETIME)


@router.delete("/session")
async def sign_out(site: TheSite, caller: TheCaller, request: Request) -> schemas.Accepted:
    """End the caller's token."""
    site.logins.sign_out(request.headers.get("authorization"), caller)
    return schemas.Accepted()
