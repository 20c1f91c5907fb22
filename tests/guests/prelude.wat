;; What every guest here starts with. The rest of the module follows it, with `_start` as $main.
;; Addresses 0 to 63 are these helpers' own, 1024 to 4095 hold the arguments, and 65536 on is a buffer.
(import "wasi_snapshot_preview1" "fd_read" (func $fd_read (param i32 i32 i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "fd_write" (func $fd_write (param i32 i32 i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "fd_seek" (func $fd_seek (param i32 i64 i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "args_get" (func $args_get (param i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "args_sizes_get" (func $args_sizes_get (param i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "environ_get" (func $environ_get (param i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "environ_sizes_get" (func $environ_sizes_get (param i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "poll_oneoff" (func $poll_oneoff (param i32 i32 i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "path_open" (func $path_open (param i32 i32 i32 i32 i32 i64 i64 i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "path_symlink" (func $path_symlink (param i32 i32 i32 i32 i32) (result i32)))
(import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
(import "codepod" "host_pipe" (func $host_pipe (param i32 i32) (result i32)))
(import "codepod" "host_spawn" (func $host_spawn (param i32 i32) (result i32)))
(import "codepod" "host_waitpid" (func $host_waitpid (param i32 i32 i32) (result i32)))
(import "codepod" "host_close_fd" (func $host_close_fd (param i32) (result i32)))
(memory (export "memory") 2)
(export "_start" (func $main))

;; An errno ends the guest, as its status.
(func $must (param $errno i32)
  (if (local.get $errno) (then (call $exit (local.get $errno)))))

(func $read (param $fd i32) (param $at i32) (param $room i32) (result i32)
  (i32.store (i32.const 0) (local.get $at))
  (i32.store (i32.const 4) (local.get $room))
  (call $must (call $fd_read (local.get $fd) (i32.const 0) (i32.const 1) (i32.const 8)))
  (i32.load (i32.const 8)))

(func $write (param $fd i32) (param $at i32) (param $length i32)
  (i32.store (i32.const 0) (local.get $at))
  (i32.store (i32.const 4) (local.get $length))
  (call $must (call $fd_write (local.get $fd) (i32.const 0) (i32.const 1) (i32.const 8))))

(func $copy (param $from i32) (param $to i32) (local $length i32)
  (loop $more
    (local.set $length (call $read (local.get $from) (i32.const 65536) (i32.const 65536)))
    (if (local.get $length)
      (then (call $write (local.get $to) (i32.const 65536) (local.get $length)) (br $more)))))

;; The place and the length of an argument.
(func $argument (param $number i32) (result i32 i32) (local $at i32) (local $end i32)
  (call $must (call $args_get (i32.const 1024) (i32.const 2048)))
  (local.set $at (i32.load offset=1024 (i32.mul (local.get $number) (i32.const 4))))
  (local.set $end (local.get $at))
  (loop $more
    (if (i32.load8_u (local.get $end))
      (then (local.set $end (i32.add (local.get $end) (i32.const 1))) (br $more))))
  (local.get $at)
  (i32.sub (local.get $end) (local.get $at)))

;; Opens the first argument under the first mount.
(func $open (param $how i32) (param $rights i64) (result i32)
  (call $must (call $path_open (i32.const 3) (i32.const 1) (call $argument (i32.const 1))
    (local.get $how) (local.get $rights) (i64.const 0) (i32.const 0) (i32.const 12)))
  (i32.load (i32.const 12)))

(func $sleep (param $ms i64)
  (memory.fill (i32.const 16) (i32.const 0) (i32.const 48))
  (i32.store (i32.const 32) (i32.const 1))
  (i64.store (i32.const 40) (i64.mul (local.get $ms) (i64.const 1000000)))
  (call $must (call $poll_oneoff (i32.const 16) (i32.const 65536) (i32.const 1) (i32.const 8))))
