#include "client/cli/token_input.hpp"

#include <fcntl.h>
#include <fmt/ranges.h>
#include <poll.h>
#include <termios.h>
#include <unistd.h>

#include <algorithm>

#include "client/cli/output.hpp"
#include "common/config/config.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

/// There is room for a whole mail around the token.
constexpr std::size_t max_token_input = 1 << 20;
/// The lines of a paste follow each other faster than this.
constexpr int pause_that_ends_paste_ms = 300;

/// While this exists, the terminal shows nothing of what is typed, and passes on each character at
/// once. Ctrl-C arrives as a character too, so that the settings are always put back.
class HiddenInput {
 public:
  HiddenInput() {
    tcgetattr(STDIN_FILENO, &before_);
    termios hidden = before_;
    hidden.c_lflag &= ~static_cast<tcflag_t>(ECHO | ICANON | ISIG);
    hidden.c_cc[VMIN] = 1;
    hidden.c_cc[VTIME] = 0;
    tcsetattr(STDIN_FILENO, TCSANOW, &hidden);
  }
  HiddenInput(const HiddenInput&) = delete;
  HiddenInput& operator=(const HiddenInput&) = delete;
  ~HiddenInput() { tcsetattr(STDIN_FILENO, TCSAFLUSH, &before_); }

  /// Reads up to a line end that no further line follows at once.
  [[nodiscard]] Text read_paste() const {
    Text text;
    for (std::uint8_t typed = 0; text.size() < max_token_input &&
                                 read(STDIN_FILENO, &typed, 1) == 1 &&
                                 typed != before_.c_cc[VEOF];) {
      if (typed == before_.c_cc[VINTR]) fail(ErrorCode::failed, "interrupted; nothing was changed");
      text.push_back(typed);
      pollfd input{.fd = STDIN_FILENO, .events = POLLIN};
      if (typed == '\n' && poll(&input, 1, pause_that_ends_paste_ms) == 0) break;
    }
    return text;
  }

 private:
  termios before_{};
};

Text read_token_text(const std::optional<std::string>& file) {
  if (file && *file != "-") {
    constexpr std::string_view shown =
        "the file given to --token-file";  // it may be a pasted token
    const Descriptor opened(open(expand_home(*file).c_str(), O_RDONLY | O_CLOEXEC));
    if (!opened) reject("cannot read {}: {}; check the path", shown, errno_text());
    return read_all(opened.get(), shown, max_token_input);
  }
  if (isatty(STDIN_FILENO) == 0) return read_all(STDIN_FILENO, "standard input", max_token_input);
  const HiddenInput terminal;
  note(R"(paste the token from "treekey invite", and press Enter (it is not shown):)");
  return terminal.read_paste();
}

/// A mail may be in any encoding, and the token is still ASCII in most of them.
Token parse_token_text(const Text& text) {
  WipedVector<char> decoded;
  try {
    decoded = decode_text(text);
  } catch (const Error&) {
    return parse_token(as_chars(text));
  }
  return parse_token(view(decoded));
}

bool is_peer_name(const std::string& word) {
  try {
    check_peer_name(word);
    return find_token_bytes(word) == std::string_view::npos;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace

// The shell splits a wrapped token into several words, and a damaged one may lack its prefix. So
// any word but a name counts as a part of the token, and no message repeats it.
JoinInput read_join_input(const Arguments& arguments) {
  constexpr std::size_t longest_mistyped_name = 80;
  std::span<const std::string> words = arguments.words;
  std::optional<std::string> name;
  if (!words.empty() && is_peer_name(words.front())) {
    name = words.front();
    words = words.subspan(1);
  }
  if (words.empty()) return {name, parse_token_text(read_token_text(arguments.token_file))};

  const std::string text = fmt::format("{}", fmt::join(words, " "));
  if (find_token_bytes(text) == std::string_view::npos && text.size() <= longest_mistyped_name) {
    if (!name) check_peer_name(words.front());
    reject("give one NAME at most, and the token on standard input");
  }
  note(
      "warning: the token is now in the shell's history and in sudo's log; it lets nobody join "
      "once it is used, but standard input or --token-file would have kept it out of them");
  if (arguments.token_file) reject("give the token or --token-file, not both");
  return {name, parse_token(text)};
}

}  // namespace treekey::cli
