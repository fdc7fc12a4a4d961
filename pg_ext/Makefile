MODULE_big = txcache
OBJS = $(patsubst %.c,%.o,$(wildcard *.c))
PGFILEDESC = "txcache - read and write tags for a transactional cache"

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

$(OBJS): $(wildcard *.h)
