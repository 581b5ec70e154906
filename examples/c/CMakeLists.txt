cmake_minimum_required(VERSION 3.25)
project(get_key LANGUAGES C)

find_package(treekey 0.2 REQUIRED)
add_executable(get_key ../get_key.c)
target_link_libraries(get_key PRIVATE treekey::client)
