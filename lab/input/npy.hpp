#pragma once

#include <string>
#include <vector>

#include "common/util/bytes.hpp"

/// NumPy's arrays of plain numbers, in .npy files and as raw bytes.
namespace treekey::lab {

/// As in "<f8": the byte order, the kind and the size.
struct ElementType {
  explicit ElementType(std::string_view text);

  bool big_endian = false;
  char kind = 0;  ///< 'b' for a boolean, 'i' or 'u' for an integer, 'f' for a float
  std::size_t size = 0;
};

/// A view of an array's bytes, which must outlive it.
class NumberArray {
 public:
  /// One dimension, with as many whole elements as `data` holds.
  NumberArray(ByteView data, ElementType type);
  static NumberArray from_npy(ByteView file);

  [[nodiscard]] const ElementType& type() const { return type_; }
  [[nodiscard]] const std::vector<std::size_t>& shape() const { return shape_; }
  [[nodiscard]] std::size_t size() const { return data_.size() / type_.size; }
  /// Counts row by row, whatever the order in memory.
  [[nodiscard]] double operator[](std::size_t index) const;

 private:
  ByteView data_;
  ElementType type_;
  std::vector<std::size_t> shape_;
  bool fortran_order_ = false;
  bool x87_ = false;  // its widest floats have that format, and not IEEE 754's
};

bool is_npy(ByteView file);

/// Rejects a .npz file or any other ZIP archive, with advice on what to save instead.
void refuse_archive(ByteView file);

/// The .npy file of a table of int8, given row by row.
std::string to_npy(std::span<const std::int8_t> cells, std::size_t columns);

}  // namespace treekey::lab
