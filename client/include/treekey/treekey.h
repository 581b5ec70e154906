/* Keys from the local treekeyd, for C99 and for whatever can call C. Link with -ltreekey.
 *
 * Errors     A function that returns int gives TREEKEY_OK, or the treekey command's exit code.
 *            treekey_error() then has the message. A null pointer is TREEKEY_INVALID, unless it is
 *            allowed below. Any other function gives null or 0 for a null handle.
 * Ownership  A handle that comes back through a pointer is yours, to release with the _free
 *            function of its type, which accepts null. After an error that pointer holds null.
 *            Handles may be released in any order. Text and bytes that you get from a handle live
 *            as long as it does. No argument is kept after the call.
 * Threads    Calls block. Threads may share a client: a call that overlaps another opens a
 *            connection of its own. A wait that overlaps another on the same watcher gives
 *            TREEKEY_INVALID. Keys and statuses never change, so any thread may read them. Do not
 *            free a handle during a call, or use a client or a watcher in the child of a fork().
 * Arguments  `peer` may be null or empty where there is one peer. A label is `label_size` bytes, at
 *            most 255, and may be null if that is 0. `bits` is a multiple of 8 from 64 to 8192.
 */
#ifndef TREEKEY_TREEKEY_H
#define TREEKEY_TREEKEY_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

enum {
  TREEKEY_OK = 0,
  TREEKEY_FAILED = 1,      /* anything not listed below */
  TREEKEY_INVALID = 2,     /* a bad argument or configuration */
  TREEKEY_UNREACHABLE = 3, /* the daemon does not answer, or denies access */
  TREEKEY_TIMEOUT = 4,     /* no key in time */
  TREEKEY_NOT_FOUND = 5    /* an unknown peer or key, or a wrong label on a claim */
};

/* The bytes of a key's ID as text, with the final zero. */
#define TREEKEY_ID_SIZE 37

typedef struct treekey_client treekey_client;
typedef struct treekey_key treekey_key;
typedef struct treekey_status treekey_status;
typedef struct treekey_watcher treekey_watcher;

/* The message of this thread's last error, until its next one. Never null, and never a secret. */
const char* treekey_error(void);

/* With a null `socket`, the daemon is found as the treekey command finds it. `timeout_ms` bounds
 * the wait for each key, and for a daemon that goes away during a call. */
int treekey_client_new(const char* socket, uint32_t timeout_ms, treekey_client** client);
void treekey_client_free(treekey_client* client);

/* The current key. */
int treekey_get(treekey_client* client, const char* peer, const void* label, size_t label_size,
                unsigned bits, treekey_key** key);
/* A key that is or was current. */
int treekey_get_by_id(treekey_client* client, const char* peer, const char* id, const void* label,
                      size_t label_size, unsigned bits, treekey_key** key);

/* For these two, `count` is 1 to 100,000 and `keys` has room for as many. Any other count leaves
 * `keys` untouched. */

/* Makes one-time keys. Those made before an error are at the start of `keys`, and are good. */
int treekey_new_keys(treekey_client* client, const char* peer, size_t count, const void* label,
                     size_t label_size, unsigned bits, treekey_key** keys);
/* Takes one-time keys that the peer made: all of them, in this order, or none. */
int treekey_claim(treekey_client* client, const char* peer, const char* const* ids, size_t count,
                  const void* label, size_t label_size, treekey_key** keys);

/* Replaces the current key, and writes the new ID. `id` may be null if `id_size` is 0. */
int treekey_rotate(treekey_client* client, const char* peer, char* id, size_t id_size);

const char* treekey_key_peer(const treekey_key* key);
const char* treekey_key_id(const treekey_key* key);
const uint8_t* treekey_key_bytes(const treekey_key* key);
size_t treekey_key_size(const treekey_key* key);
/* Wipes it too. */
void treekey_key_free(treekey_key* key);

/* Of the named peer; with none, of every peer. */
int treekey_status_new(treekey_client* client, const char* peer, treekey_status** status);
const char* treekey_status_version(const treekey_status* status);
const char* treekey_status_public_key(const treekey_status* status);
size_t treekey_status_peers(const treekey_status* status);
/* A field of the peer at `index`, by its name in "treekey status --json", such as "state" or
 * "pool". What is null there is empty or 0 here, and a boolean is a number. */
int treekey_status_text(const treekey_status* status, size_t index, const char* field,
                        const char** text);
int treekey_status_number(const treekey_status* status, size_t index, const char* field,
                          uint64_t* number);
void treekey_status_free(treekey_status* status);

/* Follows the current key on a connection of its own, across restarts of the daemon. */
int treekey_watcher_new(const treekey_client* client, const char* peer, const void* label,
                        size_t label_size, unsigned bits, treekey_watcher** watcher);
/* Waits for a change, which the first key is too. On TREEKEY_OK, `*key` is the new key, or null if
 * the last one has expired. TREEKEY_TIMEOUT means no change within about `limit_ms`, and its
 * message says if the daemon is away. After any other error, stop using the last key. */
int treekey_watcher_wait(treekey_watcher* watcher, uint32_t limit_ms, treekey_key** key);
void treekey_watcher_free(treekey_watcher* watcher);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
