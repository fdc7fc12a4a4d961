"""The bounds that clients and daemons agree on. docs/operations.md says what happens past each."""

MAX_KEY_BYTES = 64
MAX_VALUE_BYTES = 8 * 2**20
MAX_MESSAGE_BYTES = 32 * 2**20
MAX_BATCH = 1000
MAX_READS_PER_ENTRY = 4096
MAX_WRITES_PER_TICK = 20_000

#: How long a caller waits for someone else who is computing the same value, in seconds.
CLAIM_SECONDS = 5.0
