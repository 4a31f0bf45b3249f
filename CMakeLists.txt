# The built-in cloud model's core: one shared library, which Python loads with ctypes.
cmake_minimum_required(VERSION 3.18)
project(hpc_wxctl_cloud LANGUAGES C)
include(CheckCCompilerFlag)
include(CheckCSourceCompiles)

option(CLOUD_VECTORISE "Work on several columns at once" ON)
option(CLOUD_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(CLOUD_COMPLEX "Work in complex numbers, for the tests of the adjoint" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(OpenMP COMPONENTS C)

# Intel's compilers reorder arithmetic unless told not to, which would spoil conservation.
if(CMAKE_C_COMPILER_ID MATCHES "Intel")
  add_compile_options(-fp-model=precise)
endif()
set(wanted_flags -Wall -Wextra -Wshadow -fno-math-errno -ffp-contract=fast)
if(CLOUD_COMPLEX)
  set(CLOUD_VECTORISE OFF)
  add_compile_definitions(CLOUD_COMPLEX)
  list(APPEND wanted_flags -fcx-limited-range)
endif()
if(NOT CLOUD_VECTORISE)
  list(APPEND wanted_flags -fno-tree-vectorize -fno-tree-slp-vectorize)
endif()
foreach(flag IN LISTS wanted_flags)
  string(MAKE_C_IDENTIFIER "HAS${flag}" has_flag)
  check_c_compiler_flag(${flag} ${has_flag})
  if(${has_flag})
    add_compile_options(${flag})
  endif()
endforeach()
if(CLOUD_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
  add_compile_definitions(CLOUD_SANITIZE)
endif()

set(core ${CMAKE_CURRENT_SOURCE_DIR}/hpc_wxctl/models/builtin/core)
set(processes advance.c bulk.c diagnose.c gradient.c limiter.c limits.c rain.c relax.c sound.c
  storage.c tendencies.c transport.c turbulence.c)
list(TRANSFORM processes PREPEND ${core}/)

add_library(cloud MODULE ${core}/dispatch.c)
set_target_properties(cloud PROPERTIES PREFIX "" SUFFIX ".core.so")
target_link_libraries(cloud PRIVATE m)

# Compiles the processes for one instruction set; further arguments are its compiler flags.
function(add_variant name lanes)
  if(NOT CLOUD_VECTORISE)
    set(lanes 1)
  endif()
  add_library(${name} OBJECT ${processes})
  target_compile_definitions(${name} PRIVATE VARIANT=${name} LANES=${lanes})
  target_compile_options(${name} PRIVATE ${ARGN})
  if(OpenMP_C_FOUND)
    target_link_libraries(${name} PUBLIC OpenMP::OpenMP_C)
  endif()
  target_link_libraries(cloud PRIVATE ${name})
endfunction()

add_variant(baseline 2)

check_c_compiler_flag(-mavx512f HAS_AVX512_FLAG)
check_c_source_compiles("
  #ifndef __x86_64__
  #error
  #endif
  int main(void) { return __builtin_cpu_supports(\"avx512f\"); }" HAS_X86_DISPATCH)
if(HAS_AVX512_FLAG AND HAS_X86_DISPATCH AND NOT CLOUD_COMPLEX)
  add_variant(avx2 4 -mavx2 -mfma)
  add_variant(avx512 8 -mavx512f -mfma)
  target_compile_definitions(cloud PRIVATE CLOUD_X86_VARIANTS)
  if(CMAKE_C_COMPILER_ID STREQUAL "GNU" AND CLOUD_VECTORISE)
    add_variant(avx2_single 8 -mavx2 -mfma -fsingle-precision-constant -DCLOUD_SINGLE)
    target_compile_definitions(cloud PRIVATE CLOUD_SINGLE_VARIANT)
  endif()
endif()
