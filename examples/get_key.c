/* Prints the ID of the current key shared with a peer, and the key in hexadecimal. */

#include <stdio.h>
#include <string.h>
#include <treekey/treekey.h>

int main(int argc, char** argv) {
  const char* peer = argc > 1 ? argv[1] : NULL;
  const char* label = "example";
  treekey_client* client = NULL;
  treekey_key* key = NULL;
  int code = treekey_client_new(NULL, 10000, &client);
  if (code == TREEKEY_OK) code = treekey_get(client, peer, label, strlen(label), 256, &key);
  if (code == TREEKEY_OK) {
    printf("%s ", treekey_key_id(key));
    for (size_t i = 0; i < treekey_key_size(key); ++i) printf("%02x", treekey_key_bytes(key)[i]);
    printf("\n");
  } else {
    fprintf(stderr, "%s\n", treekey_error());
  }
  treekey_key_free(key);
  treekey_client_free(client);
  return code;
}
