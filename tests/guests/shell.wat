;; Makes a guest a shell. It prints each line that it is given. The first sets it up; for the second it
;; also runs $main, and has the status 7.
(global $lines (mut i32) (i32.const 0))
(data (i32.const 64) "{\"exit_code\":0}")
(func (export "_start"))
(func (export "__alloc") (param $size i32) (result i32)
  (i32.mul (i32.const 65536) (memory.grow (i32.add (i32.const 1) (i32.shr_u (local.get $size) (i32.const 16))))))
(func (export "__run_command") (param $at i32) (param $length i32) (param $out i32) (param i32) (result i32)
  (call $print_line (local.get $at) (local.get $length))
  (if (global.get $lines) (then (call $main) (i32.store8 (i32.const 77) (i32.const 55))))
  (global.set $lines (i32.const 1))
  (memory.copy (local.get $out) (i32.const 64) (i32.const 15))
  (i32.const 15))
