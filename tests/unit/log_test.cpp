#include "common/util/log.hpp"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdlib>

#include "treekey/error.hpp"

namespace treekey::log {
namespace {

/// Puts a pipe in place of standard error.
class Log : public ::testing::Test {
 protected:
  void SetUp() override {
    ASSERT_EQ(pipe(ends_.data()), 0);
    ASSERT_EQ(fcntl(ends_[0], F_SETFL, O_NONBLOCK), 0);
    ASSERT_EQ(dup2(ends_[1], STDERR_FILENO), STDERR_FILENO);
  }

  void TearDown() override {
    unsetenv("JOURNAL_STREAM");
    dup2(original_, STDERR_FILENO);
    for (const int descriptor : {original_, ends_[0], ends_[1]}) close(descriptor);
  }

  /// Empties the pipe.
  std::string written() {
    std::string text(1 << 20, '\0');
    text.resize(std::max<ssize_t>(read(ends_[0], text.data(), text.size()), 0));
    return text;
  }

  void fill_pipe() {
    const std::string filler(fcntl(ends_[1], F_GETPIPE_SZ), '.');
    ASSERT_EQ(::write(ends_[1], filler.data(), filler.size()), std::ssize(filler));
  }

  /// Names the pipe as systemd names the journal's socket.
  void name_as_journal() {
    struct stat status{};
    ASSERT_EQ(fstat(ends_[1], &status), 0);
    setenv("JOURNAL_STREAM", fmt::format("{}:{}", status.st_dev, status.st_ino).c_str(), 1);
  }

  static void write_at_every_level() {
    for (Level level : {Level::trace, Level::debug, Level::info, Level::warning, Level::error}) {
      write(level, "text");
    }
  }

 private:
  int original_ = dup(STDERR_FILENO);
  std::array<int, 2> ends_{};
};

TEST_F(Log, ALineStartsWithTheTimeAndTheLevel) {
  start(Level::trace);
  for (const std::string name : {"trace", "debug", "info", "warning", "error"}) {
    write(parse_level(name), "text");
    std::string line = written();
    for (char& each : line) each = each >= '0' && each <= '9' ? '#' : each;
    EXPECT_EQ(line, "####-##-## ##:##:##.### " + name + ": text\n");
  }
}

TEST_F(Log, AProgramsNameReplacesThemAndTheTextIsNotInterpreted) {
  start(Level::info, "tool");
  write(Level::error, "{} %v");
  EXPECT_EQ(written(), "tool: {} %v\n");
}

TEST_F(Log, LinesBelowTheLevelAreLeftOut) {
  start(Level::warning, "tool");
  write_at_every_level();
  EXPECT_EQ(written(), "tool: text\ntool: text\n");
  start(Level::off, "tool");
  write_at_every_level();
  EXPECT_EQ(written(), "");
}

TEST_F(Log, TheJournalGetsEachLinesPriority) {
  name_as_journal();
  start(Level::trace, "tool");
  write_at_every_level();
  EXPECT_EQ(written(), "<7>text\n<7>text\n<6>text\n<4>text\n<3>text\n");
}

TEST_F(Log, AJournalThatIsNotStandardErrorChangesNothing) {
  setenv("JOURNAL_STREAM", "0:0", 1);
  start(Level::info, "tool");
  write(Level::info, "text");
  EXPECT_EQ(written(), "tool: text\n");
}

TEST_F(Log, ALongLineIsCutToWhatAPipeTakesAtOnce) {
  start(Level::info, "tool");
  write(Level::info, std::string(2 * std::size_t{PIPE_BUF}, 'x'));
  EXPECT_EQ(written(), "tool: " + std::string(PIPE_BUF - 7, 'x') + '\n');
}

TEST_F(Log, AFullPipeDropsLinesAndAWarningThenCountsThem) {
  name_as_journal();
  start(Level::info);
  fill_pipe();
  write_at_every_level();
  EXPECT_EQ(written().find_first_not_of('.'), std::string::npos);
  write(Level::info, "text");
  EXPECT_EQ(written(), "<4>3 log lines were dropped while standard error was full\n<6>text\n");
}

TEST_F(Log, ALimiterPassesTenLinesAndThenOneAMinute) {
  start(Level::info, "tool");
  Limiter limiter;
  const Time now = Time() + std::chrono::hours(1);
  for (int i = 0; i < 15; ++i) {
    limiter.write(now, Level::info, "text");
    EXPECT_EQ(written(), i < 10 ? "tool: text\n" : "");
  }
  for (int i = 0; i < 2; ++i) limiter.write(now + std::chrono::minutes(1), Level::info, "text");
  EXPECT_EQ(written(), "tool: text (5 lines like it were left out)\n");
}

TEST_F(Log, AFrequentCauseDoesNotHideAnother) {
  start(Level::info, "tool");
  Limiters limiters;
  const Time now = Time() + std::chrono::hours(1);
  for (int i = 0; i < 15; ++i) {
    limiters.write(now, "frequent", Level::info, "text");
    EXPECT_EQ(written(), i < 10 ? "tool: text\n" : "");
  }
  limiters.write(now, "rare", Level::info, "other");
  EXPECT_EQ(written(), "tool: other\n");
}

TEST_F(Log, CausesBeyondTheLimitShareOneAllowanceUntilOthersHaveRested) {
  start(Level::info, "tool");
  Limiters limiters;
  const auto lines_for_many_causes = [&](Time now, std::string_view prefix) {
    for (int i = 0; i < 1000; ++i) {
      limiters.write(now, fmt::format("{}{}", prefix, i), Level::info, "text");
    }
    return static_cast<std::size_t>(std::ranges::count(written(), '\n'));
  };
  const Time now = Time() + std::chrono::hours(1);
  EXPECT_EQ(lines_for_many_causes(now, "a"), Limiters::max_causes + 10);
  EXPECT_EQ(lines_for_many_causes(now, "b"), 0U);
  EXPECT_EQ(lines_for_many_causes(now + std::chrono::minutes(1), "c"), Limiters::max_causes + 1);
}

TEST(LogLevel, OnlyTheDocumentedNamesAreAccepted) {
  EXPECT_EQ(parse_level(" Warn "), Level::warning);
  EXPECT_EQ(parse_level("OFF"), Level::off);
  for (const char* name : {"", "critical", "verbose"}) EXPECT_THROW(parse_level(name), Error);
}

}  // namespace
}  // namespace treekey::log
