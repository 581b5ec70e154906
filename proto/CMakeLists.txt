set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated}/proto)

add_library(treekey_proto STATIC)
foreach(name peer control token wireguard)
  add_custom_command(
    OUTPUT ${generated}/proto/${name}.pb.cc ${generated}/proto/${name}.pb.h
    COMMAND protobuf::protoc --cpp_out=${generated}/proto -I${CMAKE_CURRENT_SOURCE_DIR} ${name}.proto
    DEPENDS ${name}.proto)
  target_sources(treekey_proto PRIVATE ${generated}/proto/${name}.pb.cc)
endforeach()
target_include_directories(treekey_proto SYSTEM PUBLIC ${generated})
target_link_libraries(treekey_proto PUBLIC protobuf::libprotobuf-lite)
target_compile_options(treekey_proto PRIVATE -w)
treekey_trace_for_fuzzing(treekey_proto)

install(FILES peer.proto control.proto token.proto wireguard.proto
        DESTINATION ${CMAKE_INSTALL_DATADIR}/treekey)
