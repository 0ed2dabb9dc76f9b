"""Recordings and their exports as files."""

import csv
import sqlite3
from contextlib import closing
from pathlib import Path

VERSION_1 = Path(__file__).with_name("version_1")  # a state directory in the first format


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
