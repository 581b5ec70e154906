#include "daemon/net/stream.hpp"

#include <gtest/gtest.h>
#include <sys/socket.h>

#include "common/util/files.hpp"

namespace treekey {
namespace {

TEST(Stream, EndsOnceOver64MiBWaitForAReader) {
  std::array<int, 2> ends{};
  ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()), 0);
  const Descriptor never_read(ends[1]);
  asio::io_context context;
  std::string cause;
  Stream stream(Stream::Socket(context, {AF_UNIX, 0}, ends[0]),
                {.received = [](ByteView) { return false; },
                 .ended = [&](const std::string& text) { cause = text; }});
  const std::vector<std::uint8_t> mebibyte(1 << 20);
  for (int i = 0; i < 64; ++i) stream.send(mebibyte);
  context.poll();
  EXPECT_EQ(cause, "");
  stream.send(mebibyte);
  context.poll();
  EXPECT_EQ(cause, "the other end does not read");
}

}  // namespace
}  // namespace treekey
