#pragma once

#include <string>
#include <vector>

#include "common/util/files.hpp"

namespace treekey::etsi {

/// Nearly every TLS client has P-256, but some offer only RSA.
enum class KeyType { p256, rsa };

/// Creates `folder` with a subfolder for each host, which holds its configuration and the
/// certificates of its gateway and SAEs. All come from one new CA, whose key is never written.
///
/// Each of `hosts` is "HOST=SAE[,SAE...]". Each of `addresses` is "HOST=ADDRESS[,ADDRESS...]", the
/// further names or IP addresses at which clients reach that gateway. Writes all or nothing.
void make_trial(const Path& folder, const std::vector<std::string>& hosts,
                const std::vector<std::string>& addresses, KeyType type);

}  // namespace treekey::etsi
