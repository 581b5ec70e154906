/* Calls every function that treekey.h had in version 0.2, and prints the results as caller.cpp
 * does. It must compile against that version's header.
 *
 * Usage: caller SOCKET TIMEOUT_MS COMMAND PEER [ARGUMENT...]
 */

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <treekey/treekey.h>

enum { most_keys = 16 };

static void check(int code) {
  if (code == TREEKEY_OK) return;
  fprintf(stderr, "%d %s\n", code, treekey_error());
  exit(code);
}

static unsigned number(const char* text) { return (unsigned)strtoul(text, NULL, 10); }

static void print_and_free(treekey_key* key) {
  printf("%s %s ", treekey_key_peer(key), treekey_key_id(key));
  for (size_t i = 0; i < treekey_key_size(key); ++i) printf("%02x", treekey_key_bytes(key)[i]);
  printf("\n");
  fflush(stdout);
  treekey_key_free(key);
}

/* Prints a line for each named field of the peer, whether it is text or a number. */
static void print_status(treekey_client* client, const char* peer, char** fields) {
  treekey_status* status = NULL;
  check(treekey_status_new(client, peer, &status));
  printf("%s %s %zu\n", treekey_status_version(status), treekey_status_public_key(status),
         treekey_status_peers(status));
  for (; *fields != NULL; ++fields) {
    const char* text = NULL;
    uint64_t value = 0;
    if (treekey_status_text(status, 0, *fields, &text) == TREEKEY_OK) {
      printf("\"%s\"\n", text);
    } else {
      check(treekey_status_number(status, 0, *fields, &value));
      printf("%" PRIu64 "\n", value);
    }
  }
  treekey_status_free(status);
}

/* Prints the current key and the next one, and then the code of a wait that sees no change. */
static void watch(treekey_client* client, const char* peer, const char* label, unsigned bits) {
  treekey_watcher* watcher = NULL;
  treekey_key* key = NULL;
  check(treekey_watcher_new(client, peer, label, strlen(label), bits, &watcher));
  for (int i = 0; i < 2; ++i) {
    check(treekey_watcher_wait(watcher, 60000, &key));
    print_and_free(key);
  }
  printf("%d\n", treekey_watcher_wait(watcher, 10, &key));
  treekey_watcher_free(watcher);
}

/* `words` holds the label, and then either IDs, or the bits and perhaps a count or an ID. */
static void fetch_keys(treekey_client* client, const char* command, const char* peer,
                       char** words) {
  const char* label = words[0];
  const size_t size = strlen(label);
  treekey_key* keys[most_keys + 1] = {NULL};
  if (strcmp(command, "get") == 0) {
    check(treekey_get(client, peer, label, size, number(words[1]), keys));
  } else if (strcmp(command, "get-by-id") == 0) {
    check(treekey_get_by_id(client, peer, words[2], label, size, number(words[1]), keys));
  } else if (strcmp(command, "new") == 0 && number(words[2]) <= most_keys) {
    check(treekey_new_keys(client, peer, number(words[2]), label, size, number(words[1]), keys));
  } else if (strcmp(command, "claim") == 0) {
    size_t count = 0;
    while (count < most_keys && words[1 + count] != NULL) ++count;
    check(treekey_claim(client, peer, (const char* const*)words + 1, count, label, size, keys));
  } else {
    abort();
  }
  for (treekey_key** key = keys; *key != NULL; ++key) print_and_free(*key);
}

int main(int argc, char** argv) {
  if (argc < 5) abort();
  const char* command = argv[3];
  const char* peer = argv[4];
  treekey_client* client = NULL;
  check(treekey_client_new(argv[1], number(argv[2]), &client));
  if (strcmp(command, "rotate") == 0) {
    char id[TREEKEY_ID_SIZE];
    check(treekey_rotate(client, peer, id, sizeof id));
    printf("%s\n", id);
  } else if (strcmp(command, "status") == 0) {
    print_status(client, peer, argv + 5);
  } else if (strcmp(command, "watch") == 0) {
    watch(client, peer, argv[5], number(argv[6]));
  } else {
    fetch_keys(client, command, peer, argv + 5);
  }
  treekey_client_free(client);
  return 0;
}
