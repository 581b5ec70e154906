# The tests compile these against an installation. The targets give clang-tidy its commands.
foreach(program caller layout)
  add_executable(release_${program} EXCLUDE_FROM_ALL ${program}.cpp)
  target_link_libraries(release_${program} PRIVATE treekey::client)
endforeach()
