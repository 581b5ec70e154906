#include "lab/commands.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>

#include "common/tpm/equalization.hpp"
#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/text.hpp"
#include "lab/input/npy.hpp"
#include "lab/report/documents.hpp"
#include "lab/report/plots.hpp"
#include "lab/report/results.hpp"

namespace treekey::lab::commands {
namespace {

constexpr std::size_t largest_weights_file = 1 << 24;
constexpr std::size_t largest_file = 1 << 30;

void print(std::string_view text) {
  if (!write_all(STDOUT_FILENO, as_bytes(text))) {
    fail(ErrorCode::failed, "cannot write to standard output: {}", errno_text());
  }
}

template <typename Result>
std::string render(const Options& options, const Result& result) {
  return options.json ? to_json(result) : to_text(result);
}

template <typename Result>
void print(const Options& options, const Result& result) {
  print(render(options, result));
}

/// Gives `parse` the content of a file, a pipe or standard input, and puts the name on its errors.
template <typename Parse>
auto load(const std::string& path, std::size_t limit, const Parse& parse) {
  const std::string name = path == "-" ? "standard input" : printable(path);
  const Descriptor file(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY));
  if (!file) reject("cannot read {}: {}; check the path", name, errno_text());
  if (isatty(file.get()) != 0) fmt::print(stderr, "reading {}; end it with Ctrl-D\n", name);
  const auto content = read_all(file.get(), name, limit);
  try {
    return parse(content);
  } catch (const Error& error) {
    fail(error.code(), "{}: {}", name, error.what());
  }
}

void save(const Path& path, std::string_view content) {
  write_file(path, as_bytes(content), {.mode = 0644});
}

/// Before the work, so that a bad folder or a missing gnuplot wastes none of it.
void prepare_for_plots(const Path& folder) {
  require_gnuplot();
  make_folder(folder, 0755);
  if (access((folder / ".").c_str(), W_OK) != 0) {
    reject("cannot write into {}: {}; choose another --out", printable(folder.string()),
           errno_text());
  }
}

template <typename Value>
std::vector<Value> or_default(const std::vector<Value>& given, const Value& usual) {
  return given.empty() ? std::vector{usual} : given;
}

/// Every combination of the settings given, with L changing fastest.
std::vector<Experiment> grid(const Options& options, std::size_t usual_runs) {
  const Settings usual;
  Experiment experiment{.components = options.components,
                        .threads = static_cast<unsigned>(options.threads)};
  experiment.runs = options.runs.value_or(usual_runs);
  experiment.seed = options.seed.value_or(experiment.seed);
  std::vector<Experiment> result;
  for (const auto& rule : or_default(options.rule, std::string(to_string(usual.rule())))) {
    for (const auto batch : or_default<std::size_t>(options.batch, 1)) {
      for (const auto k : or_default<std::size_t>(options.k, usual.k())) {
        for (const auto m : or_default<std::size_t>(options.m, usual.m())) {
          for (const auto n : or_default<std::size_t>(options.n, usual.n())) {
            for (const auto l : or_default<std::size_t>(options.l, usual.l())) {
              experiment.settings =
                  Settings(static_cast<int>(k), static_cast<int>(l), static_cast<int>(m),
                           static_cast<int>(n), parse_rule(rule));
              experiment.batch = batch;
              result.push_back(experiment);
            }
          }
        }
      }
    }
  }
  return result;
}

Experiment single(const Options& options) {
  const Experiment experiment = grid(options, Experiment().runs).front();
  const std::size_t weights = experiment.components * experiment.settings.size();
  if (weights > most_weights) {
    reject(
        "{} components make {} weights, and equalization takes at most {}; lower --components, --k "
        "or --n",
        experiment.components, weights, most_weights);
  }
  return experiment;
}

std::vector<Attack> attacks(const Options& options, std::vector<Attack> usual) {
  if (options.attack.empty()) return usual;
  std::vector<Attack> named;
  named.reserve(options.attack.size());
  for (const std::string& name : options.attack) named.push_back(parse_attack(name));
  return named;
}

Effort effort(const Options& options, std::size_t usual_machines) {
  return {options.machines.value_or(usual_machines), options.passes};
}

void print_notes(const std::vector<std::string>& notes) {
  for (const std::string& note : notes) fmt::print(stderr, "note: {}\n", note);
}

std::vector<bool> read_bits(const Options& options, ByteView file) {
  const BitFormat named = options.format == "binary" ? BitFormat::binary : BitFormat::text;
  BitsFile result = parse_bits(file, options.format.empty() ? BitFormat::detect : named);
  print_notes(result.notes);
  return std::move(result.bits);
}

Reconciliation reconcile_files(const Options& options) {
  if (options.files.size() != 2 || (options.files[0] == "-" && options.files[1] == "-")) {
    reject("give two files, one with each side's bits; only one of them may be -");
  }
  if (options.bits != 0 || options.error_rate || options.runs) {
    reject("two files are reconciled once, as they are; leave out --bits, --error-rate and --runs");
  }
  const auto read = [&](const std::string& path) {
    return load(path, largest_weights_file, [&](ByteView file) {
      std::vector<bool> bits = read_bits(options, file);
      if (bits.empty()) reject("it holds no bits; give bytes, or text of 0 and 1");
      return bits;
    });
  };
  const std::vector<bool> first = read(options.files[0]);
  const std::vector<bool> second = read(options.files[1]);
  if (first.size() != second.size()) {
    reject("{} has {} bits and {} has {}; cut them to the same length", printable(options.files[0]),
           first.size(), printable(options.files[1]), second.size());
  }
  const Experiment experiment = single(options);
  const Layout layout(first.size(), options.weight_bits, experiment.settings.k());
  Reconciliation result = lab::reconcile(first, second, layout, experiment.seed);
  fmt::print(stderr,
             "warning: only about {:.1f} bits of entropy are left in these {} bits, after {} "
             "public steps. Cascade would leave {:.1f}. Do not use the result as a key.\n",
             result.entropy_left, first.size(), result.steps.median,
             std::max(0.0, result.cascade_left()));
  return result;
}

Reconciliation reconcile_random(const Options& options) {
  if (options.bits == 0 || !options.error_rate) {
    reject("give two files of bits, or a length and a rate like --bits 999 --error-rate 0.03");
  }
  const Experiment experiment = single(options);
  const Layout layout(options.bits, options.weight_bits, experiment.settings.k());
  return lab::reconcile(experiment, layout, *options.error_rate);
}

void exchange_as(Role role, const Options& options) {
  const Experiment experiment = single(options);
  const Duration timeout = parse_duration(options.timeout);
  if (timeout <= Duration::zero()) reject("--timeout is zero; give the peer some time, like 10s");
  const Exchanged result = exchange(role, {options.address, experiment.settings, experiment.batch,
                                           options.seed, timeout, !options.record.empty()});
  fmt::print(stderr,
             "warning: this secret is not secret. Anyone who saw the connection can recover it "
             "with \"treekey-lab eavesdrop\". Do not use it as a key.\n");
  print(options, result);
  if (!options.record.empty()) save(options.record, result.transcript);
}

Recovery recover_secret(const Options& options, const std::vector<Attack>& tried,
                        ByteView transcript) {
  if (!options.k.empty() || !options.l.empty() || !options.m.empty() || !options.n.empty() ||
      !options.rule.empty() || !options.batch.empty() || options.zero_field) {
    reject("a transcript names its own machine; leave out the options that describe one");
  }
  const Experiment experiment = single(options);
  Recovery recovery =
      lab::eavesdrop(transcript, tried, effort(options, 4096), experiment.seed, experiment.threads);
  fmt::print(stderr, "recovered by the {} attack with {} machines\n", to_string(recovery.attack),
             recovery.machines);
  return recovery;
}

TableMachine table_machine(const Options& options) {
  TableMachine machine;
  if (!options.k.empty()) machine.k = options.k.front();
  if (!options.l.empty()) machine.l = static_cast<int>(options.l.front());
  if (!options.m.empty()) machine.m = static_cast<int>(options.m.front());
  if (!options.n.empty()) machine.n = options.n.front();
  if (!options.rule.empty()) machine.rule = parse_rule(options.rule.front());
  if (!options.batch.empty()) machine.batch = options.batch.front();
  machine.zero_field = options.zero_field.value_or(machine.zero_field);
  return machine;
}

TableGuess guess_from_table(const Options& options, const std::vector<Attack>& tried,
                            ByteView file) {
  TableGuess guess = guess_weights(parse_step_table(file), table_machine(options),
                                   or_default(tried, Attack::bayes).front(), effort(options, 100),
                                   options.seed.value_or(Experiment().seed));
  const BestGuess& best = guess.best;
  fmt::print(stderr, "{} steps at {}: the {} attack predicted {} of the last {} outputs\n",
             guess.steps, to_string(guess.settings), to_string(guess.attack), best.predicted,
             best.outputs);
  if (!best.is_plausible()) {
    fmt::print(stderr,
               "warning: this guess may be wrong. Check that --k, --l, --rule, --batch and "
               "--zero-field describe your machine, and that the table holds the whole run.\n");
  }
  return guess;
}

}  // namespace

void equalize(const Options& options) {
  const int l = options.l.empty() ? Settings().l() : static_cast<int>(options.l.front());
  const WeightsFile file = load(options.file, largest_weights_file, [&](ByteView content) {
    return parse_weights(content, l, options.labels);
  });
  print_notes(file.notes);
  Equalization result{l, file.weights};
  result.equalized = treekey::equalize(result.weights, l);
  result.kept = drop_out(result.weights, result.equalized, l);
  result.secret = substitute(result.kept, l);
  print(options, result);
}

void simulate(const Options& options) {
  const Experiment experiment = single(options);
  Recording recording;
  if (!options.record.empty()) {
    recording = record_first_run(experiment);
    const StepTable& table = recording.table;
    save(options.record, to_lower(options.record).ends_with(".npy")
                             ? to_npy(table.cells, table.columns())
                             : to_csv(table, experiment.settings.k()));
  }
  Simulation result = lab::simulate(experiment);
  result.recorded = recording.weights;
  print(options, result);
}

void nist(const Options& options) {
  print(options, load(options.file, largest_file, [&](ByteView file) {
          return nist::assess(read_bits(options, file), options.streams, options.bits,
                              static_cast<unsigned>(options.threads));
        }));
}

void attack(const Options& options) {
  const Experiment experiment = single(options);
  const auto tried = attacks(options, {Attack::geometric});
  const Effort spent = effort(options, 1);
  check_memory(experiment.settings, tried.front(), spent.machines, experiment.components);
  Trial trial = run_trial(experiment, tried, spent);
  trial.seconds.reset();  // the one figure that a seed does not fix
  print(options, trial);
}

void entropy(const Options& options) { print(options, measure_entropy(single(options))); }

void reconcile(const Options& options) {
  print(options, options.files.empty() ? reconcile_random(options) : reconcile_files(options));
}

void listen(const Options& options) { exchange_as(Role::follower, options); }

void connect(const Options& options) { exchange_as(Role::leader, options); }

void eavesdrop(const Options& options) {
  const auto tried = attacks(options, {});
  print(load(options.file, largest_file, [&](ByteView file) {
    return is_transcript(file) ? render(options, recover_secret(options, tried, file))
                               : render(options, guess_from_table(options, tried, file));
  }));
}

void sweep(const Options& options) {
  const std::vector<Experiment> experiments = grid(options, 100);
  std::vector<Attack> tried(published_attacks.begin(), published_attacks.end());
  const auto is_all = [](const std::string& name) { return to_lower(trim(name)) == "all"; };
  if (std::ranges::any_of(options.attack, is_all)) {
    tried.push_back(Attack::bayes);
  } else {
    tried = attacks(options, tried);
  }
  const Effort spent = effort(options, 100);
  for (const Experiment& experiment : experiments) {
    for (const Attack attack : tried) check_memory(experiment.settings, attack, spent.machines);
  }
  const Path folder = options.out;
  if (!folder.empty()) prepare_for_plots(folder);
  if (options.attack.empty()) {
    fmt::print(stderr, "note: this leaves out bayes, the strongest attack; --attack all has it\n");
  }
  std::string csv = sweep_header(tried);
  if (!options.json) print(csv);
  std::vector<Trial> trials;
  for (const Experiment& experiment : experiments) {
    const Trial trial = run_trial(experiment, tried, spent);
    print(options.json ? to_json(trial) : sweep_row(trial));
    csv += sweep_row(trial);
    if (trial.converged > 0) trials.push_back(trial);
  }
  if (folder.empty()) return;
  save(folder / "sweep.csv", csv);
  if (trials.empty()) fail_to_converge(experiments.front());
  save(folder / "sweep.svg", plot_sweep(trials));
}

void paper(const Options& options) {
  const Path folder = options.out;
  prepare_for_plots(folder);
  const std::vector<Reproduction> columns = reproduce_paper(single(options));
  for (const Document& document : paper_documents(columns)) {
    save(folder / document.name, document.content);
  }
  for (const Reproduction& column : columns) print(options, column);
  fmt::print(stderr, "wrote {}\n", printable((folder / "index.html").string()));
}

}  // namespace treekey::lab::commands
