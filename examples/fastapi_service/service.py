"""A shop's catalogue, with no cache keys, expiry times or invalidation code."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from pydantic import BaseModel
from sqlalchemy import func, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import txcache
from txcache.asgi import CacheMiddleware, Pages
from txcache.sqlalchemy.asyncio import AsyncSession, create_async_engine

cache = txcache.AsyncCache()
engine = create_async_engine(cache)


class Base(DeclarativeBase):
    pass


class Product(Base):
    __tablename__ = "products"

    name: Mapped[str] = mapped_column(primary_key=True)
    cents: Mapped[int]


class Price(BaseModel):
    cents: int


async def open_session() -> AsyncIterator[AsyncSession]:
    async with AsyncSession(engine) as session:
        yield session


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with engine.begin() as connection:
        await connection.execute(select(func.pg_advisory_xact_lock(1)))  # one worker at a time
        await connection.run_sync(Base.metadata.create_all)
    yield
    await engine.dispose()
    await cache.close()


Db = Annotated[AsyncSession, Depends(open_session)]
app = FastAPI(lifespan=lifespan)
app.add_middleware(
    CacheMiddleware,
    cache=cache,
    staleness=10,
    pages=Pages(files=[Path(__file__).parent], paths=["/products"]),
)


@cache.cacheable
async def find_product(db: AsyncSession, name: str) -> Product | None:
    return await db.get(Product, name)


@app.get("/products")
async def list_products(db: Db) -> dict[str, int]:
    """Cached as a whole page, with an ETag."""
    products = await db.scalars(select(Product).order_by(Product.name))
    return {product.name: product.cents for product in products}


@app.get("/products/{name}")
async def get_price(db: Db, name: str) -> Price:
    """Runs every time, and gets its product from the cache."""
    if product := await find_product(db, name):
        return Price(cents=product.cents)
    raise HTTPException(404, f"There is no {name}.")


@app.put("/products/{name}", status_code=204)
async def set_price(db: Db, name: str, price: Price) -> None:
    """An ordinary write. Whoever made it sees it at once, from either worker."""
    await db.merge(Product(name=name, cents=price.cents))
    await db.commit()


@app.get("/stats")
async def stats() -> dict[str, int]:
    """This worker's hits, by function and page."""
    return {name: counts.hits for name, counts in cache.stats().functions.items()}
