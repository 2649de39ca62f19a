# Compiler settings, and the rule that keeps includes pointing one way.

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

add_compile_definitions(_GNU_SOURCE LENSD_VERSION_STRING="${PROJECT_VERSION}")
# Only the kernels may fuse a multiply and an add: elsewhere a*a - b*b must be 0 for a = b.
set(host_flags -Wall -Wextra -Wno-missing-field-initializers -Wshadow -Wno-psabi -ffp-contract=off -fno-math-errno)
if(CMAKE_C_COMPILER_ID STREQUAL "GNU")
  list(APPEND host_flags -Wno-format-truncation) # messages are cut to fit on purpose
else()
  list(APPEND host_flags -Wno-pass-failed) # vectorising is a hint, which sanitizers defeat
endif()
if(LENSD_WERROR)
  list(APPEND host_flags -Werror)
endif()
if(LENSD_SANITIZE)
  list(APPEND host_flags -fsanitize=${LENSD_SANITIZE} -fno-sanitize-recover=all
       -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${LENSD_SANITIZE})
endif()
add_compile_options("$<$<COMPILE_LANGUAGE:C,CXX>:${host_flags}>")

# Sets `result` to an include directory in which `folder` is the only folder. A target sees another
# folder's headers only by linking to it, so an include that points the wrong way does not compile.
function(lensd_include_root folder result)
  set(root ${PROJECT_BINARY_DIR}/include/${folder})
  file(MAKE_DIRECTORY ${root})
  file(CREATE_LINK ${PROJECT_SOURCE_DIR}/${folder} ${root}/${folder} SYMBOLIC)
  set(${result} ${root} PARENT_SCOPE)
endfunction()

function(lensd_layer target folder)
  add_library(${target} STATIC ${ARGN})
  lensd_include_root(${folder} root)
  target_include_directories(${target} PUBLIC ${root})
endfunction()
