#!/bin/sh
# The canonical payload is on stdin. Whatever payloads are on stdout are the replies.
words=$(sed 's/<[^>]*>/ /g' | wc -w)
echo "<words>$((words))</words>"
