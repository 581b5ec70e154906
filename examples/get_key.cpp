// Prints the ID of the current key shared with a peer, and the key in hexadecimal.

#include <cstdio>
#include <treekey/client.hpp>

int main(int argc, char** argv) {
  try {
    treekey::Client client;
    const treekey::Key key = client.get(argc > 1 ? argv[1] : "", {.label = "example"});
    std::printf("%s ", key.id.c_str());
    for (const unsigned byte : key.secret.bytes()) std::printf("%02x", byte);
    std::printf("\n");
  } catch (const treekey::Error& error) {
    static_cast<void>(std::fprintf(stderr, "%s\n", error.what()));
    return error.exit_code();
  }
}
