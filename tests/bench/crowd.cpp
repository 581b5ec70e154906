// Plays COUNT peers of the daemon with PUBLIC_KEY: prints their entries, closes standard output,
// and then answers until it is killed. Each has an identity and a loopback address of its own, and
// follows. Given PSK_FILE too, each has that PSK and a wireguard_key, and answers the note of the
// hub's WireGuard service as the keyed end of that tunnel would.

#include <boost/asio/write.hpp>
#include <deque>

#include "common/config/secret_files.hpp"
#include "common/net/sockets.hpp"
#include "common/protocol/agreement.hpp"
#include "common/protocol/framing.hpp"
#include "common/protocol/hello.hpp"
#include "daemon/net/handshaker.hpp"
#include "daemon/net/stream.hpp"
#include "proto/wireguard.pb.h"

namespace treekey {
namespace {

constexpr std::uint32_t first_address = 0x7f010001;  // 127.1.0.1

v1::Notes answer_as_keyed(v1::Notes notes) {
  for (v1::Notes::Note& note : *notes.mutable_notes()) {
    v1::WireguardNote content;
    if (!content.ParseFromString(note.content())) std::abort();
    for (v1::WireguardNote::End& end : *content.mutable_ends()) {
      end.mutable_sender_key()->swap(*end.mutable_receiver_key());
      end.set_stage(v1::WireguardNote::End::STAGE_KEYED);
      end.clear_obstacle();
    }
    note.set_content(content.SerializeAsString());
  }
  return notes;
}

/// The follower's side of one link, as far as its current key.
class Follower {
 public:
  Follower(const Secret& tls_secret, const Secret& psk, Random& random)
      : keys_(tls_secret.bytes(), psk.bytes()), context_{Settings(), keys_, random, true} {}

  /// Returns the frames to send.
  std::string receive(ByteView bytes) {
    std::string frames;
    for (v1::PeerMessage message; reader_.read(bytes, message);) {
      v1::PeerMessage reply;
      if (message.has_hello()) {
        Greeting own = decode_hello(message.hello());
        own.store_id.fill(1);
        *reply.mutable_hello() = encode_hello(own, keys_, Role::follower);
      } else if (agreement_of(message)) {
        if (message.inputs().batch() != 0) agreement_.emplace(context_, message.inputs());
        if (agreement_.value().receive(message, reply) == Agreement::Event::aborted) continue;
      } else if (message.has_notes()) {
        *reply.mutable_notes() = answer_as_keyed(message.notes());
      } else if (message.has_keep_alive() || message.has_done()) {
        reply = message;
      } else {
        continue;
      }
      append_frame(reply, frames);
    }
    return frames;
  }

 private:
  LinkKeys keys_;
  AgreementContext context_;
  std::optional<Agreement> agreement_;
  FrameReader reader_;
};

Task<> play(tcp::socket socket, const TlsContext& tls, PublicKey hub, const Secret& psk,
            Random& random) {
  const TlsSession::Pin pin = [hub](const PublicKey& key) { return key == hub; };
  Handshaker link(std::move(socket), TlsSession(tls, false, pin), std::string());
  constexpr Duration patience = Handshaker::time_to_authenticate;
  const Handshaker::Result result = co_await link.run(patience, patience);
  if (result != Handshaker::Result::done) co_return;
  Follower follower(link.result().tls_secret, psk, random);
  static std::array<std::uint8_t, 1 << 14> plain;
  ByteView bytes = as_bytes(link.unread);
  for (SocketError error; !link.tls.failure() && (!error || error == asio::error::would_block);) {
    while (const std::size_t size = link.tls.read(bytes, plain)) {
      const std::string frames = follower.receive(ByteView(plain).first(size));
      if (!frames.empty()) link.tls.write(as_bytes(frames));
    }
    const ByteView output = link.tls.take_output();
    asio::write(link.socket, asio::buffer(output.data(), output.size()), error);
    co_await link.socket.async_wait(tcp::socket::wait_read, into(error));
    const ByteSpan buffer = shared_read_buffer();
    bytes = buffer.first(link.socket.read_some(asio::buffer(buffer.data(), buffer.size()), error));
  }
}

void run(const PublicKey& hub, std::uint32_t count, const Path& psk_file) {
  const Secret psk = psk_file.empty() ? Secret() : load_psk(psk_file, {});
  raise_descriptor_limit();
  asio::io_context context(1);
  // One socket serves all their addresses, and nothing but loopback.
  tcp::acceptor acceptor(context, tcp::v4());
  if (setsockopt(acceptor.native_handle(), SOL_SOCKET, SO_BINDTODEVICE, "lo", 3) != 0) std::abort();
  acceptor.bind({tcp::v4(), 0});
  acceptor.listen();

  SystemRandom random;
  std::deque<TlsContext> peers;
  while (peers.size() < count) {
    const Identity identity = Identity::generate(random);
    if (identity.public_key() < hub) continue;
    const asio::ip::address_v4 address(first_address + static_cast<std::uint32_t>(peers.size()));
    fmt::print("[peers.p{}]\npublic_key = \"{}\"\naddress = \"{}:{}\"\n", peers.size(),
               to_string(identity.public_key()), address.to_string(),
               acceptor.local_endpoint().port());
    if (!psk.empty()) {
      fmt::print("psk_file = \"{}\"\nwireguard_key = \"{}\"\n", psk_file.string(),
                 to_string(identity.public_key()));
    }
    peers.emplace_back(identity);
  }
  if (std::fclose(stdout) != 0) std::abort();

  const auto accepted = [&](tcp::socket socket, const tcp::endpoint&) {
    const std::uint32_t index = socket.local_endpoint().address().to_v4().to_uint() - first_address;
    if (index < count)
      spawn(context.get_executor(), play(std::move(socket), peers[index], hub, psk, random));
  };
  spawn(context.get_executor(), accept_all(acceptor, accepted, [](auto) { return false; }));
  context.run();
}

}  // namespace
}  // namespace treekey

int main(int argc, char** argv) {
  if (argc != 3 && argc != 4) return 2;
  treekey::run(treekey::PublicKey::parse(argv[1]), static_cast<std::uint32_t>(std::stoul(argv[2])),
               argc == 4 ? argv[3] : "");
}
