from fastapi import APIRouter


def router(*_: object) -> APIRouter:
    return APIRouter()
