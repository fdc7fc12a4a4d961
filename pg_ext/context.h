/*
 * context.h
 *		The roles and settings under which a result was computed.
 */
#ifndef TXCACHE_CONTEXT_H
#define TXCACHE_CONTEXT_H

typedef struct ContextHash
{
	uint64		words[2];
} ContextHash;

extern ContextHash txc_context_hash(void);
extern const char *txc_show_context(void);
extern bool txc_context_covers(const char *setting);

#endif
