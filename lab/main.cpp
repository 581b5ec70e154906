#include <CLI/CLI.hpp>
#include <charconv>

#include "common/tpm/settings.hpp"
#include "common/util/fail.hpp"
#include "common/util/suggest.hpp"
#include "common/util/users.hpp"
#include "lab/commands.hpp"
#include "lab/experiments/reconciliation.hpp"

namespace treekey::lab {
namespace {

// CLI11's own conversion would read 010 as eight and, in some versions, -1 as 2⁶⁴-1.
template <typename Number>
Number whole_number(const std::string& name, std::string_view text, Number least, Number most) {
  text = trim(text);
  Number value = 0;
  const auto [stop, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc() || stop != text.end() || value < least || value > most) {
    reject("{} is {}; choose a whole number from {} to {}", name, quote(text), least, most);
  }
  return value;
}

double error_rate(std::string_view text) {
  const bool percent = trim(text).ends_with('%');
  const std::string_view number = trim(percent ? text.substr(0, text.rfind('%')) : text);
  double value = 0;
  const auto [stop, error] = std::from_chars(number.begin(), number.end(), value);
  if (percent) value /= 100;
  if (error != std::errc() || stop != number.end() || !(value >= 0 && value <= 0.5)) {
    reject("--error-rate is {}; choose from 0 to 0.5, written like 0.03 or 3%", quote(text));
  }
  return value;
}

int zero_field(std::string_view text) {
  if (trim(text) == "1" || trim(text) == "+1") return 1;
  if (trim(text) != "-1") reject("--zero-field is {}; choose 1 or -1", quote(text));
  return -1;
}

/// Declares one subcommand.
class Command {
 public:
  Command(CLI::App& app, Options& options, const std::string& name, void (*run)(const Options&),
          const std::string& summary, const std::string& example)
      : app_(app.add_subcommand(name, summary)), options_(options) {
    app_->footer("Example:\n  " + example);
    app_->callback([run, &options] { run(options); });
    app_->add_flag("--json", options.json, "Print JSON, one object a line");
  }

  /// The settings and attacks declared from now on take lists.
  Command& with_lists() {
    lists_ = true;
    return *this;
  }

  Command& l() {
    return numbers("--l", options_.l, Settings::max_l, "Weights lie in [-L, L] (default 8)");
  }

  Command& machine() {
    k().l();
    numbers("--m", options_.m, Settings::max_l, "Inputs lie in ±1 … ±M, M ≤ L (default 3)");
    numbers("--n", options_.n, Settings::max_n, "Inputs to each hidden unit (default 60)");
    return learning();
  }

  /// The machine that made a table of steps.
  Command& table_machine() {
    k().l();
    numbers("--m", options_.m, Settings::max_l, "The largest input (default: from the table)");
    numbers("--n", options_.n, Settings::max_n, "Inputs to each unit (default: from the table)");
    add("--zero-field", "The leader's hidden output for a field of zero: 1 (default) or -1", "SIGN",
        false, [&sign = options_.zero_field](const std::string& word) { sign = zero_field(word); });
    return learning();
  }

  Command& record(const std::string& help) {
    path("--record", options_.record, help)->type_name("FILE");
    return *this;
  }

  Command& components() {
    return number("--components", options_.components, 1, 16,
                  "Components of each weight; 2 is the complex-valued machine (default 1)");
  }

  Command& seed(const std::string& help = "Fixes the result (default 1)") {
    return number("--seed", options_.seed, 0, UINT64_MAX, help);
  }

  Command& threads() {
    return number("--threads", options_.threads, 1, 1024, "Threads (default: one a core)");
  }

  Command& runs(const std::string& usual = "1000") {
    number("--runs", options_.runs, 1, 100'000'000, "Runs (default " + usual + ")");
    return seed().threads();
  }

  Command& attacks(const std::string& usual, const std::string& machines_help) {
    names("--attack", options_.attack,
          "simple, geometric, majority, genetic or bayes (default: " + usual + ")");
    number("--passes", options_.passes, 1, 1000,
           "The most passes of bayes over the transcript before it guesses (default 8)");
    return number("--machines", options_.machines, 1, 1'000'000, machines_help);
  }

  Command& file(const std::string& help) {
    path("FILE", options_.file, help + "; - or none for standard input");
    return *this;
  }

  Command& labels() {
    either("header", options_.labels.header, "The first row of numbers names the columns");
    return either("index", options_.labels.index, "The first column names the rows");
  }

  Command& strings() {
    path("FILE", options_.files, "Two files to reconcile: bytes, text of 0 and 1, or NumPy arrays");
    format().number("--bits", options_.bits, 1, UINT32_MAX, "The length of the random strings");
    add("--error-rate", "The chance that a bit differs, like 0.03 or 3%", "P", false,
        [&rate = options_.error_rate](const std::string& word) { rate = error_rate(word); });
    return k().number("--weight-bits", options_.weight_bits, 1, Layout::most_weight_bits,
                      "Bits to a weight (default 3)");
  }

  Command& streams() {
    format();
    number("--streams", options_.streams, 1, UINT32_MAX, "Cut the input into this many streams");
    return number("--bits", options_.bits, 1, UINT32_MAX, "Bits in each stream");
  }

  Command& peer() {
    app_->add_option("ADDR", options_.address, "HOST:PORT or [IPV6]:PORT")->required();
    record("Save the public transcript in this file");
    app_->add_option("--timeout", options_.timeout, "The longest wait for the peer (default 10s)");
    return machine().seed("Fixes this side's randomness (default: the system's)");
  }

  Command& out(const std::string& help, bool required) {
    path("--out", options_.out, help)->type_name("DIR")->required(required);
    return *this;
  }

 private:
  Command& k() { return numbers("--k", options_.k, Settings::max_k, "Hidden units (default 3)"); }

  Command& learning() {
    names("--rule", options_.rule, "hebbian (default), anti-hebbian or random-walk");
    return numbers("--batch", options_.batch, Settings::max_batch, "Steps a batch (default 1)");
  }

  Command& either(const std::string& name, std::optional<bool>& target, const std::string& help) {
    CLI::Option* yes = app_->add_flag_callback("--" + name, [&] { target = true; }, help);
    app_->add_flag_callback(
            "--no-" + name, [&] { target = false; }, "It holds weights")
        ->excludes(yes);
    return *this;
  }

  Command& format() {
    app_->add_option("--format", options_.format, "How to read the input (default: by its look)")
        ->check(CLI::IsMember({"binary", "text"}));
    return *this;
  }

  template <typename Target>
  CLI::Option* path(const std::string& name, Target& target, const std::string& help) {
    const auto expand = [](const std::string& text) { return expand_home(text).string(); };
    return app_->add_option(name, target, help)->transform(expand);
  }

  CLI::Option* add(const std::string& name, const std::string& help, const std::string& type,
                   bool list, const std::function<void(const std::string&)>& take) {
    const auto take_all = [take](const CLI::results_t& words) {
      for (const std::string& word : words) take(word);
      return true;
    };
    CLI::Option* option = app_->add_option(name, CLI::callback_t(take_all), help);
    if (list) option->delimiter(',')->expected(1, -1)->allow_extra_args()->take_all();
    return option->type_name(list ? type + "," : type);
  }

  /// `target` is a number, or an optional one.
  template <typename Target, typename Number = decltype(std::optional(Target()))::value_type>
  Command& number(const std::string& name, Target& target, std::type_identity_t<Number> least,
                  std::type_identity_t<Number> most, const std::string& help) {
    add(name, help, "N", false,
        [=, &target](const std::string& word) { target = whole_number(name, word, least, most); });
    return *this;
  }

  Command& numbers(const std::string& name, std::vector<std::size_t>& target, std::size_t most,
                   const std::string& help) {
    add(name, help, "N", lists_, [=, &target](const std::string& word) {
      target.push_back(whole_number<std::size_t>(name, word, 1, most));
    });
    return *this;
  }

  void names(const std::string& name, std::vector<std::string>& target, const std::string& help) {
    add(name, help, "NAME", lists_, [&target](const std::string& word) { target.push_back(word); });
  }

  CLI::App* app_;
  Options& options_;
  bool lists_ = false;
};

void declare(CLI::App& app, Options& options) {
  const auto command = [&](const std::string& name, void (*run)(const Options&),
                           const std::string& summary, const std::string& example) {
    return Command(app, options, name, run, summary, example);
  };
  command("equalize", commands::equalize, "Show each phase of equalization for given weights",
          "echo 8 8 -8 3 8 0 | treekey-lab equalize --l 8")
      .file("Weights as plain numbers, a table, or a JSON or NumPy array")
      .labels()
      .l();
  command("simulate", commands::simulate, "Measure steps to synchronize and the weights' shares",
          "treekey-lab simulate --m 5 --runs 1000")
      .record("Save the first run's steps for eavesdrop, as CSV or in a FILE.npy")
      .machine()
      .components()
      .runs();
  command("nist", commands::nist, "Run the 15 tests of NIST SP 800-22",
          "head -c 1250000 /dev/urandom | treekey-lab nist --streams 10")
      .file("Bytes, text of 0 and 1, or a NumPy array")
      .streams()
      .threads();
  command("attack", commands::attack, "Measure how often a listener ends with all the weights",
          "treekey-lab attack --attack bayes --machines 100")
      .attacks("geometric", "The listener's machines or guesses, for each component (default 1)")
      .machine()
      .components()
      .runs();
  command("entropy", commands::entropy, "Measure the entropy that each phase leaves",
          "treekey-lab entropy --m 3")
      .machine()
      .runs();
  command("reconcile", commands::reconcile, "Make two strings of bits equal, and see what is left",
          "treekey-lab reconcile --bits 999 --error-rate 0.03")
      .strings()
      .runs();
  command("listen", commands::listen, "Wait for one bare exchange over plain TCP, and follow",
          "treekey-lab listen 127.0.0.1:7424")
      .peer();
  command("connect", commands::connect, "Lead a bare exchange over plain TCP; its --batch applies",
          "treekey-lab connect 127.0.0.1:7424 --record exchange.bin")
      .peer();
  command("eavesdrop", commands::eavesdrop, "Recover a transcript's secret, or a table's weights",
          "treekey-lab eavesdrop exchange.bin")
      .file("A transcript, or a table (CSV or .npy) with each step's inputs and two outputs")
      .attacks("all but simple; for a table, bayes",
               "The most machines to try (default 4096; for a table, 100)")
      .table_machine()
      .seed()
      .threads();
  command("sweep", commands::sweep, "Measure cost and attack success over a grid, as CSV",
          "treekey-lab sweep --attack all --l 4,8,16 --runs 20 --out sweep")
      .with_lists()
      .machine()
      .attacks("the first four; \"all\" for all five",
               "Machines or guesses in each attack (default 100)")
      .runs("100")
      .out("Also write sweep.csv and the plot sweep.svg here", false);
  command("paper", commands::paper, "Reproduce the paper's figures and table as an HTML page",
          "treekey-lab paper --out paper")
      .out("The folder for index.html, its figures and its data", true)
      .runs();
}

int run(int argc, char** argv) {
  CLI::App app("Experiments on tree parity machines, and the attacks on them.", "treekey-lab");
  app.set_version_flag("--version", "treekey-lab " TREEKEY_VERSION);
  app.require_subcommand(0, 1);
  Options options;
  app.add_flag("--json", options.json, "Print JSON, one object a line");
  declare(app, options);
  app.footer("Example:\n  treekey-lab attack --attack bayes\n\nEach command has its own --help.");
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app.exit(request);
  } catch (const CLI::ParseError& error) {
    reject("{}{}", printable(error.what()), suggest(app, "treekey-lab --help"));
  }
  if (app.get_subcommands().empty()) reject("name a command\n\n{}", app.help());
  return 0;
}

}  // namespace
}  // namespace treekey::lab

int main(int argc, char** argv) {
  try {
    return treekey::lab::run(argc, argv);
  } catch (const treekey::Error& error) {
    fmt::print(stderr, "treekey-lab: {}\n", error.what());
    return error.exit_code();
  } catch (const std::exception& error) {
    fmt::print(stderr, "treekey-lab: {}\n", error.what());
    return 1;
  }
}
