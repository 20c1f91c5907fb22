;; The helpers of a guest that makes a list of calls, and prints a line for each.
;; Addresses 0 to 63 are these helpers' own, its strings start at 1024, and answers go to 1 MiB.
(import "wasi_snapshot_preview1" "fd_write" (func $print_bytes (param i32 i32 i32 i32) (result i32)))
(memory (export "memory") 32)

(func $print_line (param $at i32) (param $length i32)
  (i32.store (i32.const 0) (local.get $at))
  (i32.store (i32.const 4) (local.get $length))
  (i64.store (i32.const 8) (i64.const 0x100000018))
  (i32.store8 (i32.const 24) (i32.const 10))
  (drop (call $print_bytes (i32.const 1) (i32.const 0) (i32.const 2) (i32.const 16))))

(func $print_number (param $number i32) (local $at i32) (local $rest i32)
  (local.set $at (i32.const 64))
  (local.set $rest (select (local.get $number) (i32.sub (i32.const 0) (local.get $number))
    (i32.ge_s (local.get $number) (i32.const 0))))
  (loop $more
    (i32.store8 (local.tee $at (i32.sub (local.get $at) (i32.const 1)))
      (i32.add (i32.const 48) (i32.rem_u (local.get $rest) (i32.const 10))))
    (br_if $more (local.tee $rest (i32.div_u (local.get $rest) (i32.const 10)))))
  (if (i32.lt_s (local.get $number) (i32.const 0))
    (then (i32.store8 (local.tee $at (i32.sub (local.get $at) (i32.const 1))) (i32.const 45))))
  (call $print_line (local.get $at) (i32.sub (i32.const 64) (local.get $at))))

(func $print_answer (param $length i32)
  (if (i32.lt_s (local.get $length) (i32.const 0))
    (then (call $print_number (local.get $length)))
    (else (call $print_line (i32.const 0x100000) (local.get $length)))))
