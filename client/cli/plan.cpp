#include "client/cli/plan.hpp"

#include <fmt/ranges.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <memory>

#include "client/cli/output.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

std::string describe_action(std::string_view verb, const Path& path) {
  return fmt::format("{} {}", verb, printable(path.string()));
}

void give_folder_to(const Owner& owner, const Path& folder) {
  if (lchown(folder.c_str(), owner.user, owner.group) == 0) return;
  const std::string cause = errno_text();
  fail(ErrorCode::failed, "cannot give {} to the daemon's user: {}", printable(folder.string()),
       cause);
}

}  // namespace

std::string Outcome::json_members() const {
  std::string members = fmt::format(R"("changed":{})", changed());
  if (!is_dry_run) return members;
  std::vector<std::string> texts(actions.size());
  std::ranges::transform(actions, texts.begin(), json_string);
  return fmt::format(R"({},"dry_run":true,"actions":[{}])", members, fmt::join(texts, ","));
}

void Outcome::print_json(std::string_view object) const {
  object.remove_suffix(1);
  print_line(fmt::format("{}{}{}}}", object, object == "{" ? "" : ",", json_members()));
}

void Plan::add(Step step, const Handler& on_failure) {
  for (std::function<void()>* part : {&step.check, &step.prepare, &step.commit}) {
    if (!*part) *part = [] {};
    if (!on_failure) continue;
    *part = [run = std::move(*part), on_failure] {
      try {
        run();
      } catch (const Error& error) {
        on_failure(error);
      }
    };
  }
  steps_.push_back(std::move(step));
}

// The folder is made while preparing, since the temporary files of later steps go into it.
void Plan::make_folder(const Path& path, mode_t mode, const std::optional<Owner>& owner,
                       const Handler& on_failure) {
  const Path folder = path.empty() ? Path() : std::filesystem::absolute(path);
  if (path.empty() || access(path.c_str(), F_OK) == 0) return;
  if (std::ranges::count(new_folders_, folder) > 0) return;
  new_folders_.push_back(folder);
  add({.description = describe_action("create the folder", path),
       .check = [path] { check_may_make_folder(path); },
       .prepare =
           [path, mode, owner] {
             treekey::make_folder(path, mode);
             if (owner) give_folder_to(*owner, path);
             sync_folder_of(path);
           }},
      on_failure);
}

void Plan::write(const Path& path, ByteView content, const WriteOptions& options) {
  const auto bytes = std::make_shared<const Text>(content.begin(), content.end());
  const auto pending = std::make_shared<std::optional<PendingFile>>();
  Step step{.description = describe_action("write", path),
            .prepare = [=] { pending->emplace(path, *bytes, options); },
            .commit =
                [path, pending] {
                  pending->value().put_in_place();
                  pending->reset();
                  sync_folder_of(path);
                }};
  if (std::ranges::count(new_folders_, folder_of(path)) == 0) {
    step.check = [=] { check_may_write(path, bytes->size(), options); };
  }
  add(std::move(step));
}

void Plan::rewrite(const Path& path, std::string_view text) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) {
    const std::string cause = errno_text();
    reject("cannot read {}: {}", printable(path.string()), cause);
  }
  write(std::filesystem::canonical(path), as_bytes(text),
        {.mode = status.st_mode & 0777, .owner = Owner{status.st_uid, status.st_gid}});
}

void Plan::remove(const Path& path, const Handler& on_failure) {
  add({.description = describe_action("delete", path),
       .check = [path] { check_may_delete(path); },
       .commit =
           [path] {
             delete_file(path);
             sync_folder_of(path);
           }},
      on_failure);
}

Outcome Plan::outcome() const {
  Outcome result{.wipes_keys = !wiped_peer_.empty()};
  for (const Step& step : steps_) {
    if (!step.description.empty()) result.actions.push_back(step.description);
  }
  if (result.wipes_keys) result.actions.push_back("wipe the keys of " + wiped_peer_);
  return result;
}

Outcome Plan::rehearse() const {
  for (const std::string& text : notes_) note(text);
  for (const Step& step : steps_) step.check();
  Outcome result = outcome();
  result.is_dry_run = true;
  for (const std::string& action : result.actions) note("would " + action);
  if (!result.changed()) note("would change nothing");
  return result;
}

Outcome Plan::apply() {
  Outcome result = outcome();
  for (const std::string& text : notes_) note(text);
  for (const Step& step : steps_) step.prepare();
  try {
    for (const Step& step : steps_) step.commit();
  } catch (const Error& error) {
    steps_.clear();  // deletes the temporary files
    if (undo_) undo_(error);
    throw;
  }
  return result;
}

}  // namespace treekey::cli
