#include "client/cli/claim_exec.hpp"

#include "client/cli/output.hpp"
#include "client/os/process.hpp"
#include "client/os/signals.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {

void claim_for_command(Calls& calls, Claim& claim, const Arguments& arguments) {
  // If this process is killed, nobody learns how the command ends. The keys then stay unspent.
  const CommandWatch watch;
  const Guardian guardian([&] {
    watch.wait_for_its_end();
    settle_claim(calls, claim, nullptr);
  });
  std::string failure;
  const auto run_command = [&](const std::vector<Key>& keys) {
    Text input;
    for (const Key& key : keys) append_key(input, key, arguments.format);
    throw_if_stop_requested();
    failure = run_with_input(arguments.command, input, watch);
    if (failure.empty()) claim.mark_delivered(keys.size());
  };
  run_claim(calls, claim, run_command, throw_if_stop_requested);
  if (failure.empty()) return;
  fail(ErrorCode::failed, "{} {}; {}", quote(arguments.command.front()), failure,
       claim.is_settled()
           ? "the keys are not spent, and can be claimed again until they expire"
           : "the keys are lost, since the daemon could not be told to take them back");
}

}  // namespace treekey::cli
