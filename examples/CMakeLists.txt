cmake_minimum_required(VERSION 3.25)
project(get_key LANGUAGES CXX)

if(NOT TARGET treekey::client)
  find_package(treekey 0.1 REQUIRED)
endif()

add_executable(get_key get_key.cpp)
target_link_libraries(get_key PRIVATE treekey::client)
