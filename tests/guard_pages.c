/* A NumPy allocator (NEP 49) that gives each array its own pages, between two that may not be touched:
 *
 *     | header page | guard page | canaries, array | guard page |     with the array at the end, or
 *     | header page | guard page | array, canaries | guard page |     at the start.
 *
 * A read or a write past the guarded side faults at once. A write past the other side changes a canary, which is a
 * byte of a known value, and aborts when the array is freed. Addresses are never used again, so a stale one faults.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define CANARY 0xA5
#define PAGE ((size_t)getpagesize())
#define RESERVED (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

/* An array takes four mappings, and Linux allows a process 65,530. Further arrays come from malloc, and are counted. */
#define MOST_LIVE_ARRAYS 14000
/* Addresses only, with no memory behind them. They must last for all the arrays of a run, since none is used again. */
#define ARENA_BYTES ((size_t)1 << 42)

static unsigned char *arena;
static _Atomic size_t arena_used, live_arrays;
_Atomic size_t unguarded_arrays;

__attribute__((constructor)) static void reserve_arena(void) {
    arena = mmap(NULL, ARENA_BYTES, PROT_NONE, RESERVED, -1, 0);
    if (arena == MAP_FAILED) {
        perror("guard pages: cannot reserve addresses");
        abort();
    }
}

static int is_guarded(void *array) { return (uintptr_t)array - (uintptr_t)arena < ARENA_BYTES; }
static size_t whole_pages(size_t size) { return (size + PAGE - 1) / PAGE * PAGE; }
static unsigned char *first_page(void *array) { return (unsigned char *)((uintptr_t)array / PAGE * PAGE); }
static size_t *stored_size(void *array) { return (size_t *)(first_page(array) - 2 * PAGE); }

/* `at_end` is NumPy's context pointer, used as a flag. */
static void *allocate_zeros(void *at_end, size_t count, size_t item_size) {
    size_t size = count * item_size;
    if (size == 0) size = 1;
    size_t span = whole_pages(size);
    if (span > ARENA_BYTES / 16) return NULL;
    size_t end = arena_used += span + 3 * PAGE;
    if (live_arrays >= MOST_LIVE_ARRAYS || end > ARENA_BYTES) {
        unguarded_arrays++;
        return calloc(size, 1);
    }
    unsigned char *pages = arena + end - PAGE - span, *header = pages - 2 * PAGE;
    if (mprotect(header, PAGE, PROT_READ | PROT_WRITE) || mprotect(pages, span, PROT_READ | PROT_WRITE)) return NULL;
    live_arrays++;
    memset(at_end ? pages : pages + size, CANARY, span - size);
    unsigned char *array = at_end ? pages + span - size : pages;
    *stored_size(array) = size;
    return array;
}

/* Fresh pages are zero, which would hide code that takes np.empty for np.zeros. */
static void *allocate(void *at_end, size_t size) {
    void *array = allocate_zeros(at_end, size, 1);
    return array ? memset(array, CANARY, size) : NULL;
}

static void release(void *at_end, void *array, size_t guessed_size) {
    if (!is_guarded(array)) {
        free(array);
        return;
    }
    size_t size = *stored_size(array), span = whole_pages(size);
    unsigned char *pages = first_page(array), *canaries = at_end ? pages : pages + size;
    for (size_t i = 0; i < span - size; i++) {
        if (canaries[i] != CANARY) {
            fprintf(stderr, "guard pages: a write %s an array of %zu bytes\n", at_end ? "before" : "after", size);
            abort();
        }
    }
    mmap(pages - 2 * PAGE, span + 3 * PAGE, PROT_NONE, RESERVED | MAP_FIXED, -1, 0);
    live_arrays--;
}

static void *resize(void *at_end, void *old, size_t size) {
    if (old && !is_guarded(old)) return realloc(old, size ? size : 1);
    void *array = allocate(at_end, size);
    if (array && old) {
        memcpy(array, old, size < *stored_size(old) ? size : *stored_size(old));
        release(at_end, old, 0);
    }
    return array;
}

/* NumPy's PyDataMem_Handler, version 1. It is spelled out so that no headers are needed. */
struct handler {
    char name[127];
    uint8_t version;
    void *context;
    void *(*malloc)(void *, size_t);
    void *(*calloc)(void *, size_t, size_t);
    void *(*realloc)(void *, void *, size_t);
    void (*free)(void *, void *, size_t);
};

struct handler guard_end = {"guard_end", 1, (void *)1, allocate, allocate_zeros, resize, release};
struct handler guard_start = {"guard_start", 1, NULL, allocate, allocate_zeros, resize, release};
