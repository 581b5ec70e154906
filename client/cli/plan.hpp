#pragma once

#include <functional>
#include <string>
#include <vector>

#include "common/util/fail.hpp"
#include "common/util/files.hpp"

namespace treekey::cli {

/// What a command has done or, in a dry run, would do.
struct Outcome {
  [[nodiscard]] bool changed() const { return !actions.empty(); }
  /// `changed`, and for a dry run `dry_run` and `actions`, to go between an object's braces.
  [[nodiscard]] std::string json_members() const;
  /// Prints a JSON object with those members added.
  void print_json(std::string_view object = "{}") const;

  bool is_dry_run = false;
  bool wipes_keys = false;
  std::vector<std::string> actions;
};

/// One thing that a command does. Any of the functions may be empty.
struct Step {
  /// Follows "would". It is empty for housekeeping, which does not count as a change.
  std::string description;
  /// For a dry run: throws what the other two would, as far as that can be seen with no change.
  std::function<void()> check;
  /// The part that can fail without harm, such as writing a temporary file.
  std::function<void()> prepare;
  std::function<void()> commit;
};

/// The changes that a command has decided on. Making a plan changes nothing, so a dry run and a
/// real run share all their decisions, and differ only in whether they rehearse or apply the plan.
class Plan {
 public:
  /// Takes the place of a step's error. The plan goes on unless it throws.
  using Handler = std::function<void(const Error&)>;

  void add(Step step, const Handler& on_failure = {});
  /// These four put their change on the disk before the next step starts.
  /// Does nothing for a folder that exists.
  void make_folder(const Path& path, mode_t mode, const std::optional<Owner>& owner = {},
                   const Handler& on_failure = {});
  void write(const Path& path, ByteView content, const WriteOptions& options);
  /// Keeps the file's mode, its owner, and any link that leads to it.
  void rewrite(const Path& path, std::string_view text);
  void remove(const Path& path, const Handler& on_failure = {});

  /// Something to tell the user in either kind of run.
  void add_note(std::string text) { notes_.push_back(std::move(text)); }
  /// Records that the steps make the daemon wipe this peer's keys.
  void wipes_keys_of(std::string peer) { wiped_peer_ = std::move(peer); }
  /// `undo` is called if a commit fails, and must throw.
  void undo_with(Handler undo) { undo_ = std::move(undo); }

  [[nodiscard]] bool has_steps() const { return !steps_.empty(); }
  /// Checks each step, and says what would happen.
  [[nodiscard]] Outcome rehearse() const;
  /// Prepares every step, and only then commits them in order.
  Outcome apply();
  Outcome run(bool dry_run) { return dry_run ? rehearse() : apply(); }

 private:
  [[nodiscard]] Outcome outcome() const;

  std::vector<Step> steps_;
  std::vector<Path> new_folders_;
  std::vector<std::string> notes_;
  std::string wiped_peer_;
  Handler undo_;
};

}  // namespace treekey::cli
