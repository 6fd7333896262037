// The frames that host and box exchange. arduino.py is the host's side.
//
//   SYNC, kind, value (4 bytes), CRC-32 of those six bytes (4 bytes); low bytes first
#pragma once
#include <Arduino.h>

const uint8_t PROTOCOL_VERSION = 1;
const uint32_t BAUD = 500000;  // exact at 16 MHz

// No reply is also a command, so an echo does nothing.
enum Kind : uint8_t {
  // Commands. A pulse's value is its number.
  PULSE = 1,
  TRAIN_PULSE = 2,
  HEARTBEAT = 4,
  DISARM = 5,
  SET_WIDTH_US = 16,
  SET_MIN_INTERVAL_US = 17,
  SET_MAX_TRAIN_PULSES = 18,
  SET_MIN_TRAIN_INTERVAL_US = 19,
  // Replies. A greeting's value is the version, plus HAS_LIMITS.
  GREETING = 128,
  LIMIT_SET = 129,  // the value is the command's kind
  LIMIT_REFUSED = 130,
  // Replies about a pulse, whose number is the value.
  ACKNOWLEDGED = 144,
  DELIVERED = 145,
  NOT_DELIVERED = 146,
  REFUSED_DISARMED = 160,
  REFUSED_SWITCH_OPEN = 161,
  REFUSED_TOO_SOON = 162,
  REFUSED_TRAIN = 163,
  REFUSED_REPEAT = 164,
};
const uint32_t HAS_LIMITS = 0x100;

const uint8_t SYNC = 0xA5;
const uint32_t MAX_BYTE_GAP_US = 5000;  // a frame that is held up for longer comes too late

struct __attribute__((packed)) Frame {
  uint8_t sync;
  uint8_t kind;
  uint32_t value;
  uint32_t checksum;
};

inline uint32_t checksumOf(const Frame &frame) {
  const uint8_t *bytes = reinterpret_cast<const uint8_t *>(&frame);
  uint32_t crc = 0xFFFFFFFF;
  for (uint8_t i = 0; i < offsetof(Frame, checksum); i++) {
    crc ^= bytes[i];
    for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ 0xEDB88320 : crc >> 1;
  }
  return ~crc;
}

inline void reply(Kind kind, uint32_t value) {
  Frame frame = {SYNC, kind, value, 0};
  frame.checksum = checksumOf(frame);
  Serial.write(reinterpret_cast<const uint8_t *>(&frame), sizeof frame);
}

// Looks at the last ten bytes, so no noise before a frame can hide it.
class FrameReader {
 public:
  Frame frame;

  // Return true if this byte completes `frame`.
  bool take(uint8_t next) {
    uint8_t *bytes = reinterpret_cast<uint8_t *>(&frame);
    if (count == 0 && next != SYNC) return false;
    bytes[count++] = next;
    lastByteUs = micros();
    if (count < sizeof frame) return false;
    if (frame.checksum == checksumOf(frame)) {
      count = 0;
      return true;
    }
    uint8_t start = 1;
    while (start < count && bytes[start] != SYNC) start++;
    count -= start;
    memmove(bytes, bytes + start, count);
    return false;
  }

  void dropIfStale() {
    if (count > 0 && micros() - lastByteUs > MAX_BYTE_GAP_US) count = 0;
  }

 private:
  uint8_t count = 0;
  uint32_t lastByteUs = 0;
};
