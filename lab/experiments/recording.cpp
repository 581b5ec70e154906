#include "lab/experiments/recording.hpp"

#include <algorithm>

#include "common/util/fail.hpp"

namespace treekey::lab {
namespace {

/// As CSV, so many cells still fit the largest file that the lab reads.
constexpr std::uint64_t most_cells = 250'000'000;

class Recorder final : public Observer {
 public:
  explicit Recorder(StepTable& table) : table_(table) {}

  void observe(const PublicBatch& batch) override {
    const std::size_t width = table_.inputs_per_step;
    for (std::size_t step = 0; step < batch.inputs.steps(); ++step) {
      const auto inputs = batch.inputs.values().subspan(step * width, width);
      const int output = batch.output(step);
      table_.cells.insert(table_.cells.end(), inputs.begin(), inputs.end());
      table_.cells.push_back(static_cast<std::int8_t>(output));
      table_.cells.push_back(static_cast<std::int8_t>(batch.agreed(step) ? output : -output));
    }
  }

 private:
  StepTable& table_;
};

Settings settings_of(const StepTable& table, const TableMachine& machine) {
  const std::size_t n = machine.n.value_or(table.inputs_per_step / machine.k);
  if (n * machine.k != table.inputs_per_step) {
    reject(
        "a row has {} inputs before its two outputs, which do not make {} units of {}; check "
        "--k{}, and remove any other columns",
        table.inputs_per_step, machine.k, machine.n ? std::to_string(n) : "equal size",
        machine.n ? " and --n" : "");
  }
  int lowest = 0;
  int highest = 0;
  for (std::size_t step = 0; step < table.steps(); ++step) {
    const auto [low, high] = std::ranges::minmax(table.inputs(step));
    lowest = std::min<int>(lowest, low);
    highest = std::max<int>(highest, high);
  }
  if (lowest == 0) reject("no input is negative; if 0 stands for -1, write -1");
  const int m = std::max(-lowest, highest);
  if (m > machine.m.value_or(m)) reject("the inputs reach ±{}; raise --m, or leave it out", m);
  if (m > machine.l) {
    reject("the inputs reach ±{}, and must not exceed L={}; check --l, and remove other columns", m,
           machine.l);
  }
  return {static_cast<int>(machine.k), machine.l, machine.m.value_or(m), static_cast<int>(n),
          machine.rule};
}

void play(const StepTable& table, const Settings& settings, std::size_t batch, Observer& observer) {
  InputBatch inputs(settings, batch);
  for (std::size_t first = 0; first < table.steps(); first += batch) {
    std::vector<std::int8_t> values;
    std::vector<std::uint8_t> leader(outputs_size(batch));
    std::vector<std::uint8_t> follower(outputs_size(batch));
    for (std::size_t i = 0; i < batch; ++i) {
      std::ranges::copy(table.inputs(first + i), std::back_inserter(values));
      const auto bit = static_cast<std::uint8_t>(1U << i % 8);
      if (table.leader_output(first + i) < 0) leader[i / 8] |= bit;
      if (table.follower_output(first + i) < 0) follower[i / 8] |= bit;
    }
    inputs.assign(values);
    observer.observe({inputs, leader, follower});
  }
}

}  // namespace

Recording record_first_run(const Experiment& experiment) {
  if (experiment.components > 1) {
    reject("a table holds the steps of one ordinary machine; leave out --components or --record");
  }
  const Run run = synchronize(experiment, 0);
  if (run.weights.empty()) {
    fail(ErrorCode::failed,
         "the run to record did not converge within {} steps; try another --seed or rule, a lower "
         "--l or a smaller --batch",
         run.steps);
  }
  Recording recording{{experiment.settings.size()}, run.weights};
  if (run.steps * recording.table.columns() > most_cells) {
    reject(
        "the table would have {} rows of {} numbers, and the limit is {} in all; lower --l or --n",
        run.steps, recording.table.columns(), most_cells);
  }
  Recorder recorder(recording.table);
  synchronize(experiment, 0, std::array<Observer*, 1>{&recorder});
  return recording;
}

TableGuess guess_weights(const StepTable& table, const TableMachine& machine, Attack attack,
                         Effort effort, std::uint64_t seed) {
  const Settings settings = settings_of(table, machine);
  if (table.steps() % machine.batch != 0) {
    reject("its {} steps do not make whole batches of {}; check --batch", table.steps(),
           machine.batch);
  }
  check_memory(settings, attack, effort.machines);
  SeededRandom random = listener_random(seed, 0);
  const auto listener = make_listener(settings, attack, effort, random, machine.zero_field);
  play(table, settings, machine.batch, *listener);
  return {settings, table.steps(), attack, effort.machines, listener->best_guess()};
}

}  // namespace treekey::lab
