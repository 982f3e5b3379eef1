"""The yardstick: a bare FastAPI route that commits one row, with the same server, driver and durability."""

import os
import sys

import sqlalchemy as sa
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from caraway.store.database import parse_url

engine = sa.create_engine(parse_url(os.environ["CARAWAY_DATABASE_URL"]))
rows = sa.Table("baseline", sa.MetaData(), sa.Column("number", sa.Integer, primary_key=True), sa.Column("id", sa.Text))
app = FastAPI()


@sa.event.listens_for(engine, "connect")
def durable(connection, _):
    if engine.dialect.name == "sqlite":
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")


class Row(BaseModel):
    id: str


@app.get("/health")
def health():
    return {}


@app.post("/rows", status_code=201)
def add(row: Row):
    with engine.begin() as connection:
        connection.execute(rows.insert(), {"id": row.id})
    return {"id": row.id}


if __name__ == "__main__":
    rows.create(engine, checkfirst=True)
    uvicorn.run(app, port=int(sys.argv[-1]), log_level="warning")
