
# While it runs, `xmlpump admin --help` in this folder lists what the key's holder can do.
admin:
  listen: unix:.xmlpump/admin.sock
  keys: [admin.pub]

# To let programs call it: `xmlpump send --url ws://127.0.0.1:8765 ...`
# bus:
#   listen: 127.0.0.1:8765
