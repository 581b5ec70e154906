#pragma once

#include <string>
#include <string_view>
#include <vector>

/// The requests of ETSI GS QKD 014 V1.1.1, clauses 5 and 6.
namespace treekey::etsi {

constexpr std::size_t max_key_per_request = 1024;
constexpr std::size_t max_json_depth = 16;

enum class Operation { status, enc_keys, dec_keys };

/// A request that is within every limit.
struct Request {
  Operation operation = Operation::status;
  std::string other_sae;             ///< from the path, decoded; may hold any bytes
  std::size_t number = 0;            ///< enc_keys: how many
  unsigned size = 0;                 ///< enc_keys: bits
  std::vector<std::string> key_ids;  ///< dec_keys: distinct UUIDs in lower case
};

/// Parameters may stand in the query or in a JSON body, whichever the method. Unknown ones are
/// ignored. Throws ErrorCode::invalid with an ASCII message for the caller.
Request parse_request(std::string_view method, std::string_view target, std::string_view body);

}  // namespace treekey::etsi
